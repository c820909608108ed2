"""What one window takes from other grids."""

from __future__ import annotations

from typing import TYPE_CHECKING

from gep_raster.declarations.direct import has_gaps
from gep_raster.declarations.variables import Array
from gep_raster.engine.bundles import Bundle
from gep_raster.engine.nodes import Node, Resampled
from gep_raster.rasters.centres import Centres
from gep_raster.rasters.footprints import Footprints
from gep_raster.rasters.grid import Grid, Window
from gep_raster.rasters.resampling import BY_AREA

if TYPE_CHECKING:
    from gep_raster.engine.evaluator import Evaluator

_MOST_VALUES = 4_000_000  # Of one finer source at a time.


class Sources:
    """Positions in a source grid are found once for all its layers."""

    def __init__(self, evaluator: Evaluator, grid: Grid, window: Window, month: int | None) -> None:
        self._evaluator, self._grid, self._window, self._month = evaluator, grid, window, month
        self._samplers: dict[tuple[Grid, bool], Centres | Footprints] = {}
        self._sampler_of: dict[Node, Centres | Footprints] = {}
        self._fetched: dict[tuple[Bundle, Window], Array] = {}
        self._gapped: dict[tuple[Bundle, Window], bool] = {}

    def in_month(self, month: int) -> Sources:
        days = Sources(self._evaluator, self._grid, self._window, month)
        days._samplers = self._samplers
        return days

    def take(self, node: Resampled, rows: slice = slice(None)) -> Array:
        """For a node that `fits`."""
        sampler, (source,) = self._sampler(node), node.inputs
        bundle = self._evaluator.bundles[source]
        if (key := (bundle, sampler.source)) not in self._fetched:
            self._fetched[key] = self._evaluator.source_values(*key, self._month)
        return sampler.take(self._fetched[key][bundle.nodes.index(source)], node.rule, rows)

    def may_have_gaps(self, node: Resampled) -> bool | None:
        """Told by its source's values around the window. None where those cannot tell, or are not at hand."""
        (source,) = node.inputs
        bundle = self._evaluator.bundles[source]
        if node.rule in BY_AREA or (key := (bundle, self._sampler(node).source)) not in self._fetched:
            return None
        if key not in self._gapped:
            self._gapped[key] = has_gaps(self._fetched[key])
        return self._gapped[key] and has_gaps(self._fetched[key][bundle.nodes.index(source)])

    def fits(self, node: Resampled) -> bool:
        """Whether its source's cells under the window can be held at once."""
        steps = self._evaluator.bundles[node.inputs[0]].steps_held
        return self._sampler(node).source.size * steps <= _MOST_VALUES or self._window.size == 1

    def take_in_parts(self, node: Resampled) -> dict[Node, Array]:
        """With all that comes from the same finer grid, while each part's blocks are at hand."""
        group = [one for one in self._evaluator.resampled if _route(one) == _route(node)]
        site, parts = self._evaluator.site, [self._window]
        results: dict[Node, Array] = {
            one: site.blank(one.variable, self._window, self._month) for one in group
        }
        while parts:
            window = parts.pop()
            part = Sources(self._evaluator, self._grid, window, self._month)
            if not part.fits(node):
                parts += window.halves()
                continue
            for one in group:
                results[one][..., *window.within(self._window)] = part.take(one)
        return results

    def _sampler(self, node: Resampled) -> Centres | Footprints:
        if node not in self._sampler_of:
            source, by_area = node.inputs[0].grid, node.rule in BY_AREA
            assert source is not None
            if (source, by_area) not in self._samplers:
                regridder = self._evaluator.site.regridder(self._grid, source, by_area)
                self._samplers[source, by_area] = regridder.over(self._window)
            self._sampler_of[node] = self._samplers[source, by_area]
        return self._sampler_of[node]


def _route(node: Resampled) -> tuple[Grid | None, Grid | None, str]:
    return node.inputs[0].grid, node.grid, node.variable.step
