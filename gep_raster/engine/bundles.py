"""Nodes that other grids resample, held together so that a window of them all is cut at once."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

from gep_raster.engine.nodes import Node
from gep_raster.engine.site import Site
from gep_raster.rasters.grid import Grid


@dataclass(frozen=True, eq=False)
class Bundle:
    """Nodes of one grid, time step and type of number. Its arrays have the nodes on their first axis."""

    nodes: tuple[Node, ...]
    grid: Grid
    daily: bool
    steps_held: int
    """The time steps of a node that are in memory together."""


def bundle(nodes: Iterable[Node], site: Site) -> dict[Node, Bundle]:
    groups: dict[tuple[Grid, str, bool], list[Node]] = defaultdict(list)
    for node in dict.fromkeys(nodes):
        assert node.grid is not None
        groups[node.grid, node.variable.step, node.variable.kind == "classes"].append(node)
    bundles = [
        Bundle(tuple(group), grid, step == "day", min(site.steps(group[0].variable), 31))
        for (grid, step, _), group in groups.items()
    ]
    return {node: one for one in bundles for node in one.nodes}
