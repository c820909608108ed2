"""Runs only the part of a job that the last run into the same folder has not computed already.

Each sum, thumbnail and map has a content key. The sums and thumbnails are in the cache. The maps are the results
themselves, and are used only if every byte is as it was written.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path

from gep_raster.declarations.methods import dependencies
from gep_raster.declarations.variables import Array
from gep_raster.engine.fingerprints import checksum
from gep_raster.engine.flow_stages import FlowInput
from gep_raster.engine.keys import ContentKeys, zones_content
from gep_raster.engine.nodes import ComputedRaster, Node, upstream, walk
from gep_raster.engine.stages import WholeGridLayer
from gep_raster.engine.stored_maps import StoredMap, reading_stored_maps
from gep_raster.engine.tile_loop import Resources
from gep_raster.engine.tiles import Job, Request, Totals
from gep_raster.errors import Notice, collecting_notices, emit
from gep_raster.results.cache import CACHE_FOLDER, MAX_STAGE_BYTES, Cache, cache_size
from gep_raster.results.checkpoint import MapHeader, add_maps, map_name, write_maps
from gep_raster.results.folder import ResultsFolder

# A quantity that takes fewer layers than this to compute is quicker to compute than to store and read back.
_COSTLY_LAYERS = 12
_BYTES_PER_CELL = 4
_BYTES_PER_SUM = 16  # This is for one zone and class. About half of those occur, and each has four numbers.
_OTHER_THUMBNAILS = 1  # The report has a few more than the maps, and compression makes all of them smaller.

_NoticeFields = tuple[str, str, str, str, list[str]]


@dataclass(frozen=True)
class Reuse:
    """What a run took from earlier runs into its folder, and what it computed."""

    kept_maps: tuple[str, ...] = ()
    computed_maps: tuple[str, ...] = ()
    kept_sums: int = 0
    """The number of layers whose sums by zone and ecosystem were kept."""
    computed_sums: int = 0
    kept_stages: tuple[str, ...] = ()
    """The variables that need the whole grid at once, such as flow accumulation, and were not computed again."""
    kept_bays: tuple[str, ...] = ()
    never_kept: tuple[str, ...] = ()
    """The variables in which a change could go unnoticed. All that depends on them is computed in every run."""
    cache_bytes: int = 0

    def __add__(self, other: Reuse) -> Reuse:
        return Reuse(
            self.kept_maps + other.kept_maps,
            self.computed_maps + other.computed_maps,
            self.kept_sums + other.kept_sums,
            self.computed_sums + other.computed_sums,
            tuple(dict.fromkeys(self.kept_stages + other.kept_stages)),
            self.kept_bays + other.kept_bays,
            tuple(dict.fromkeys(self.never_kept + other.never_kept)),
            self.cache_bytes + other.cache_bytes,
        )


class _JobKeys:
    """The keys of the results of one job. Each adds to a node's key what else that result depends on."""

    def __init__(self, job: Job, keys: ContentKeys, chunk: int | None) -> None:
        self._job = job
        self._keys = keys
        self._chunk = chunk

    @functools.cached_property
    def _tiles(self) -> str | None:
        """The key of the grid and the zones. The chunk size changes the blocks of a map and the rounding of a sum."""
        return self._key(self._job.domain.grid, zones_content(self._job.domain), self._chunk)

    def area(self) -> str | None:
        request = self._job.request
        classes = self._with_extents(request.classes) if request.classes else None
        return self._key("area", self._tiles, classes, request.class_count)

    def sum(self, node: Node) -> str | None:
        area = self.area()
        return area and self._key("sum", area, self._with_extents(node), self._job.nodata_inputs_of[node])

    def cells(self, node: Node) -> str | None:
        """Return the key of the cells that a map of a node has."""
        return self._key("cells", self._tiles, self._job.grid, self._with_extents(self._job.shown(node)))

    def thumbnail(self, node: Node) -> str | None:
        cells = self.cells(node)
        return cells and self._key("thumbnail", cells, self._job.thumbnail_step)

    def map(self, name: str, header: MapHeader, cog: bool) -> str | None:
        cells = self.cells(self._job.request.maps[name])
        return cells and self._key("map", cells, name, header, cog)

    def stage(self, node: Node) -> str | None:
        return self._key("stage", node, zones_content(self._job.domain))

    def _with_extents(self, node: Node) -> object:
        """Add how far each of a node's grids is resampled, which the halo of another method can change."""
        extents = self._job.evaluator.domain.extents
        grids = dict.fromkeys(source.grid for source in walk([node]))
        return node, [extents.get(grid) for grid in grids if grid]

    def _key(self, *content: object) -> str | None:
        return self._keys.key(content, self._job.domain)


class ReusingRun:
    """One job that is run into one folder. Call `run`, then `wait` before the results are published, then `save`."""

    def __init__(
        self,
        job: Job,
        headers: Mapping[str, MapHeader],
        cog: bool,
        folder: ResultsFolder,
        keys: ContentKeys,
        resources: Resources,
        cache: Cache,
    ) -> None:
        self._job = job
        self._headers = headers
        self._cog = cog
        self._folder = folder
        self._content_keys = keys
        self._keys = _JobKeys(job, keys, resources.chunk)
        self._resources = resources
        self._cache = cache
        self._files = keys.start(job.evaluator.outputs)
        self._stages = _stages_of(job.evaluator.outputs)
        self._stage_notices: dict[Node, list[_NoticeFields]] = {}
        self._computed_stages: set[Node] = set()
        self._missing = job.request
        self._new_layers: dict[str, Node] = {}
        """The quantities to store in the cache, by their keys."""
        self._writer = ThreadPoolExecutor(1, "cache")
        self._writes: list[Future[None]] = []
        self.checksums: dict[str, str] = {}
        """The checksum of each map, by its path in the folder."""

    def run(self, adapt: Callable[[Job], None]) -> Totals:
        """Return the totals of the whole job, and give the folder all its maps. `adapt` may change the job to run."""
        for node, layer in self._stages.items():
            layer.cached = functools.partial(self._stage_cells, node)
        job = self._job
        has_area = False
        if self._cache.has_entries:  # A first run does not wait for the hashes of its files.
            has_area = self._cache.has(self._keys.area())
            self._missing = self._find_missing(has_area)
            job = self._remaining_job()

        # The checks have opened inputs that the remaining tiles may not read, and Windows locks an open file.
        self._job.evaluator.close(but=job.evaluator.nodes)
        computed = None
        paths: dict[str, Path] = {}
        if job.evaluator.outputs or not has_area:
            adapt(job)
            headers = {name: self._headers.get(name, MapHeader((name,), "", {})) for name in job.request.maps}
            computed, paths = write_maps(
                job, self._resources, self._folder, headers, self._content_keys, resumes=not self._cache.fresh
            )
        new_maps = {name: paths[name] for name in self._missing.maps}
        paths |= add_maps(self._folder, new_maps, self._cog, self._resources.threads)
        for name in self._job.request.maps:
            if name not in new_maps:
                self._folder.keep_file(map_name(name))

        totals = self._all_totals(computed, has_area)
        self._give_stage_notices()
        if computed:
            self._start_storing(computed, paths, has_area)
        return totals

    def wait(self) -> None:
        """Wait until the stages are saved and the maps have their checksums. Windows cannot move an open file."""
        self._writer.shutdown()
        while self._writes:
            self._writes.pop().result()

    def save(self) -> Reuse:
        """Leave the cache for the next run, and return what this run has reused."""
        request = self._job.request
        if self._cache.has_entries:
            # A later run may read a map that this one did not need.
            for node in [*request.sums, *request.maps.values()]:
                self._cache.keep(self._keys.cells(node))
        self._remove_unused_layers()
        if self.inputs_are_unchanged():
            self._cache.save()
        kept_stages = []
        for node, layer in self._stages.items():
            if node in self._stage_notices and node not in self._computed_stages and _is_worth_keeping(layer):
                kept_stages.append(node.variable.name)
        return Reuse(
            kept_maps=tuple(name for name in request.maps if name not in self._missing.maps),
            computed_maps=tuple(self._missing.maps),
            kept_sums=len(request.sums) - len(self._missing.sums),
            computed_sums=len(self._missing.sums),
            kept_stages=tuple(dict.fromkeys(kept_stages)),
            never_kept=tuple(
                self._content_keys.names_without_key(self._job.evaluator.outputs, self._job.domain)
            ),
            cache_bytes=cache_size(self._folder.path),
        )

    def inputs_are_unchanged(self) -> bool:
        """Return whether the files are as they were when their keys were made. If not, nothing may be kept."""
        return not any(map(self._content_keys.files.has_changed, self._files))

    # What is missing.

    def _find_missing(self, has_area: bool) -> Request:
        """Return the request for all that the folder does not hold."""
        request = self._job.request
        sums = [node for node in request.sums if not self._cache.has(self._keys.sum(node))]
        thumbnails = [node for node in request.thumbnails if not self._cache.has(self._keys.thumbnail(node))]
        maps = {name: node for name, node in request.maps.items() if not self._has_map(name)}
        missing = replace(request, sums=sums, maps=maps, thumbnails=thumbnails)
        if has_area and not sums:
            return replace(missing, classes=None, class_count=1)
        return missing

    def _has_map(self, name: str) -> bool:
        recorded = self._cache.value(self._keys.map(name, self._headers[name], self._cog))
        return recorded is not None and self._is_as_written(map_name(name), recorded)

    def _is_as_written(self, name: str, recorded: str) -> bool:
        if name not in self.checksums:
            self.checksums[name] = checksum(self._folder.path / name)
        return bool(recorded) and self.checksums[name] == recorded

    def _remaining_job(self) -> Job:
        """Return the job for what is missing. It reads the quantities that are unchanged from their maps."""
        missing = self._missing
        # The workers of a cluster need no access to the results folder, and coarser maps hold only means.
        if self._resources.uses_cluster or self._job.grid != self._job.domain.grid:
            return self._job.part(missing, {})
        outputs = [*missing.sums, *missing.maps.values(), *missing.thumbnails]
        replacements = reading_stored_maps(outputs, self._stored_map)
        return self._job.part(replace(missing, maps={**missing.maps, **self._new_layers}), replacements)

    def _stored_map(self, node: Node) -> StoredMap | None:
        """Return the map that holds a node's cells. If there is none, consider storing one for the next run."""
        if node.grid != self._job.grid or not _can_be_read_back(node):
            return None
        key = self._keys.cells(node)
        record = self._cache.value(key)
        if record and self._is_as_written(*record):
            name, recorded = record
            return StoredMap(node.variable, self._job.grid, self._folder.path / name, recorded)
        size = _BYTES_PER_CELL * node.grid.window.size
        if key and self._is_worth_storing(node) and self._cache.reserve(size):
            self._new_layers[key] = node
        return None

    def _is_worth_storing(self, node: Node) -> bool:
        """Return whether a quantity is costly, has no map, and is computed again although it has not changed.

        A first run stores none, so that only those who run again pay for the second copy.
        """
        request = self._job.request
        mapped = set(request.maps.values())
        if node not in request.sums or node in self._missing.sums or node in mapped:
            return False
        sources = dependencies([node], lambda source: () if source in mapped else source.inputs)
        on_grid = [source for source in sources if source.grid == node.grid]
        return sum(self._job.domain.steps(source.variable) for source in on_grid) >= _COSTLY_LAYERS

    def _all_totals(self, computed: Totals | None, has_area: bool) -> Totals:
        """Join the totals that were computed with those in the cache."""
        request = self._job.request
        missing = self._missing
        if computed and missing is request:
            return computed
        totals = Totals(self._job)
        if computed and not has_area:
            totals.restore_area(computed.export_area())
        else:
            totals.restore_area(self._cached_arrays(self._keys.area()))
        for node in request.sums:
            if computed and node in missing.sums:
                totals.restore_sum(node, computed.export_sum(node))
            else:
                totals.restore_sum(node, self._cached_arrays(self._keys.sum(node)))
        for node in request.thumbnails:
            if computed and node in missing.thumbnails:
                totals.thumbnail(node)[...] = computed.thumbnail(node)
            else:
                totals.thumbnail(node)[...] = self._cached_arrays(self._keys.thumbnail(node))[0]
        return totals

    def _cached_arrays(self, key: str | None) -> list[Array]:
        assert key is not None
        return self._cache.arrays(key)

    # What is stored for the next run.

    def _start_storing(self, computed: Totals, paths: Mapping[str, Path], has_area: bool) -> None:
        """Compress the new sums and checksum the new maps on another thread, while the reports are written."""
        missing = self._missing
        arrays = {self._keys.sum(node): computed.export_sum(node) for node in missing.sums}
        for node in missing.thumbnails:
            arrays[self._keys.thumbnail(node)] = [computed.thumbnail(node).copy()]
        if not has_area:
            arrays[self._keys.area()] = computed.export_area()
        map_keys = {name: self._keys.map(name, self._headers[name], self._cog) for name in missing.maps}
        # A map has nodata in place of an infinite value, so a sum that is made from it would differ.
        cells_keys = {
            name: self._keys.cells(node)
            for name, node in {**missing.maps, **self._new_layers}.items()
            if _can_be_read_back(node) and name not in computed.maps_with_infinity
        }

        def store() -> None:
            for key, entry in arrays.items():
                self._cache.add_arrays(key, entry)
            for name, path in paths.items():
                stored_name = map_name(name) if name in map_keys else f"{CACHE_FOLDER}/{name}"
                self.checksums[stored_name] = checksum(path)
                self._cache.add_value(map_keys.get(name), self.checksums[stored_name])
                self._cache.add_value(cells_keys.get(name), [stored_name, self.checksums[stored_name]])
                if name in self._new_layers:
                    self._cache.add_file(name, path)

        self._writes.append(self._writer.submit(store))

    def _remove_unused_layers(self) -> None:
        """Delete the stored layers that this job cannot use, or that are now among its maps."""
        if not self._cache.has_layers:
            return
        request = self._job.request
        quantities = [node for node in request.sums if node not in request.maps.values()]
        self._cache.remove_layers(
            but={*map(self._keys.cells, quantities), *map(self._keys.stage, self._stages)}
        )

    # Stages.

    def _stage_cells(self, node: Node, compute: Callable[[], Array]) -> Array:
        """Return the cells of a stage from the cache, or else compute them and save them."""
        saved = self._cache.read_cells(self._keys.stage(node)) if self._cache.has_layers else None
        if saved:
            cells, self._stage_notices[node] = saved
            return cells
        self._computed_stages.add(node)
        with collecting_notices() as notices:
            cells = compute()
        self._stage_notices[node] = [
            (notice.en, notice.zh, notice.code, notice.kind, list(notice.about)) for notice in notices
        ]
        key = self._keys.stage(node)
        if key and _is_worth_keeping(self._stages[node]) and self.inputs_are_unchanged():
            if not self._writes:
                self._remove_unused_layers()  # Interrupted runs must not leave more and more of them.
            self._writes.append(
                self._writer.submit(self._cache.write_cells, key, cells, self._stage_notices[node])
            )
        return cells

    def _give_stage_notices(self) -> None:
        """Give the notices of every stage, in one order, whether or not it was computed in this run."""
        for node, layer in self._stages.items():
            layer.cached = None
            key = self._keys.stage(node)
            if node in self._stage_notices:
                self._cache.add_value(key, self._stage_notices[node])
            elif self._cache.has(key):
                self._stage_notices[node] = self._cache.value(key)
            for en, zh, code, kind, about in self._stage_notices.get(node, ()):
                emit(Notice(en, zh, code, "note" if kind == "note" else "warning", tuple(about)))


def save_without_tiles(cache: Cache) -> Reuse:
    """Leave the cache of a run that has no tile loop."""
    cache.remove_layers(but=())
    cache.save()
    return Reuse(cache_bytes=cache_size(cache.path.parent))


def estimate_cache_bytes(job: Job, has_reports: bool) -> int:
    """Estimate the cache that the first run of a job leaves: its sums, its thumbnails and its stages."""
    request = job.request
    groups = (len(job.domain.outlines().starts) - 1) * request.class_count
    size = groups * len(request.sums) * _BYTES_PER_SUM
    if has_reports:
        thumbnail_cells = job.thumbnail_window(job.grid.window).size
        size += (len(request.maps) + _OTHER_THUMBNAILS) * thumbnail_cells * _BYTES_PER_CELL
    stages = filter(_is_worth_keeping, _stages_of(job.evaluator.outputs).values())
    stage_cells = sum(job.domain.steps(layer.variable) * layer.grid.window.size for layer in stages)
    return size + min(stage_cells * _BYTES_PER_CELL, MAX_STAGE_BYTES)


def _stages_of(outputs: Iterable[Node]) -> dict[Node, WholeGridLayer]:
    stages: dict[Node, WholeGridLayer] = {}
    for node in upstream(outputs):
        if isinstance(node, ComputedRaster) and isinstance(node.layer, WholeGridLayer):
            stages[node] = node.layer
    return stages


def _is_worth_keeping(layer: WholeGridLayer) -> bool:
    """Return whether a stage is more than a copy of another stage's input."""
    return not isinstance(layer, FlowInput)


def _can_be_read_back(node: Node) -> bool:
    """Return whether a map holds a node's values as the engine holds them: one layer of float32."""
    return node.variable.step == "year" and node.variable.kind != "classes"
