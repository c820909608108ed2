"""Nodes of far coarser grids, held together so that a window of them all is cut at once."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

from gep_raster.engine.nodes import Node
from gep_raster.engine.site import Site
from gep_raster.rasters.grid import Grid

_FAR_COARSER = 16  # Times the area of an account cell.


@dataclass(frozen=True, eq=False)
class Bundle:
    """Nodes of one grid, time step and type of number. Its arrays have the nodes on their first axis."""

    nodes: tuple[Node, ...]
    grid: Grid
    daily: bool


def bundle(nodes: Iterable[Node], site: Site) -> dict[Node, Bundle]:
    """For those whose grid is so coarse that a tile alone would make too small a window of it."""
    groups: dict[tuple[Grid, str, bool], list[Node]] = defaultdict(list)
    for node in dict.fromkeys(nodes):
        assert node.grid is not None
        if site.cell_area(node.grid) > _FAR_COARSER * site.cell_area(site.grid):
            groups[node.grid, node.variable.step, node.variable.kind == "classes"].append(node)
    bundles = [Bundle(tuple(group), grid, step == "day") for (grid, step, _), group in groups.items()]
    return {node: one for one in bundles for node in one.nodes}
