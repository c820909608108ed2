"""The delivery of nitrogen and phosphorus to streams, as in InVEST's Nutrient Delivery Ratio model."""

from functools import partial
from typing import Annotated

import numpy as np

from gep_raster.declarations.decorator import method
from gep_raster.declarations.methods import default_order
from gep_raster.declarations.supplied import CellHeight, CellWidth, InZones
from gep_raster.declarations.variables import Array, non_negative, variable
from gep_raster.kernels import kernel
from gep_raster.large_arrays import by_bands, cell_by_cell
from gep_raster.models.arithmetic import exp, nonzero
from gep_raster.models.climate import Precipitation
from gep_raster.models.flow.neighbours import as_grid, steps_in_metres
from gep_raster.models.flow.network import FlowNetwork, neighbour_of, row_of, total_weight, weight_of
from gep_raster.models.flow.sums import path_sum, path_sum_by_cells
from gep_raster.models.routing import (
    PATH_IN_METRES,
    FlowAccumulation,
    FlowDirection,
    FlowSlope,
    RoutedElevation,
    StreamDistance,
    Streams,
    UpslopeGradient,
    bounded_gradient,
    connectivity_index,
    no_stream_caution,
)

INVEST_NDR = "InVEST 3.20's Nutrient Delivery Ratio"
_ndr = partial(method, source=INVEST_NDR, status="published")

_RETENTION_RATE = 5
"""Over its critical length, a land cover reaches all but e⁻⁵ of its highest retention."""

# --- The weight of runoff

RunoffProxy = Annotated[
    Array, non_negative("runoff_proxy", "mm", "Runoff, or a stand-in for it", "径流替代量", group="climate")
]
MeanRunoffProxy = Annotated[
    Array,
    variable(
        "mean_runoff_proxy", "mm", "Runoff at which the loads hold", "径流替代量均值", limits=(1e-6, np.inf)
    ),
]


@_ndr(name="precipitation")
def rain_as_runoff(*, precipitation: Precipitation) -> RunoffProxy:
    """The year's rain takes the place of runoff. Only its pattern matters.

    precipitation
    """
    return precipitation


@_ndr(name="zones", scope="flow")
def mean_over_zones(
    *, routed_elevation: RoutedElevation, runoff_proxy: RunoffProxy, in_zones: InZones
) -> MeanRunoffProxy:
    """The mean over all the zones, on the cells of the DEM's grid. It changes with the extent of the zones.

    Σ runoff_proxy/n
    """

    def sum_and_count(_: Array, proxy: Array, inside: Array) -> tuple[float, int]:
        values = proxy * inside
        is_valid = ~np.isnan(values)
        return float(np.sum(values, dtype=float, where=is_valid)), int(np.count_nonzero(is_valid))

    total, count = np.sum(by_bands(sum_and_count, as_grid(routed_elevation), runoff_proxy, in_zones), axis=0)
    return np.asarray(total / count)


# --- Connectivity

NutrientPath = Annotated[
    Array,
    non_negative("nutrient_path", "1", "Resistance to nutrients on the way to a stream", "养分下坡阻力"),
]
NutrientConnectivity = Annotated[
    Array, variable("nutrient_connectivity", "1", "Index of connectivity for nutrients, IC", "养分连通性指数")
]
NutrientIc0 = Annotated[
    Array,
    variable("nutrient_ic0", "1", "Connectivity that halves nutrient delivery, IC₀", "养分连通性参数 IC₀"),
]
NutrientK = Annotated[
    Array,
    variable("nutrient_k", "1", "Borselli's k for nutrients", "养分 Borselli k 参数", limits=(1e-6, np.inf)),
]
NutrientDelivery = Annotated[
    Array,
    variable(
        "nutrient_delivery",
        "1",
        "Delivery of nutrients before retention",
        "截留前的养分输移比",
        limits=(0, 1),
    ),
]


def _resistance(flow_slope: Array) -> Array:
    return cell_by_cell(lambda slope: 1 / bounded_gradient(slope), as_grid(flow_slope))


@_ndr(name="cells", scope="flow")
def resistance_by_cells(
    *, flow_direction: FlowDirection, streams: Streams, flow_slope: FlowSlope
) -> NutrientPath:
    """The sum over the cells on the way to a stream. It depends on the cell size, but k is calibrated to it.

    Σ 1/S; S: the gradient, clipped to 0.005-1
    """
    return path_sum_by_cells(flow_direction, streams, _resistance(flow_slope))


@_ndr(name="metres", source=PATH_IN_METRES, scope="flow", automatic=False)
def resistance_by_metres(
    *,
    flow_direction: FlowDirection,
    streams: Streams,
    flow_slope: FlowSlope,
    cell_width: CellWidth,
    cell_height: CellHeight,
) -> NutrientPath:
    """The sum over the metres on the way to a stream.

    Σ d/S; d: the length of a step in m
    """
    steps = steps_in_metres(cell_width, cell_height, flow_slope.shape)
    return path_sum(flow_direction, streams, _resistance(flow_slope), steps)


default_order("nutrient_path", "cells", "metres")


@_ndr(handles_missing=True)
def borselli(
    *,
    nutrient_path: NutrientPath,
    upslope_gradient: UpslopeGradient,
    flow_accumulation: FlowAccumulation,
    cell_width: CellWidth,
    cell_height: CellHeight,
) -> NutrientConnectivity:
    """The index of connectivity from gradients alone. It is nodata on streams.

    lg(upslope_gradient × √(upslope area in m²)/nutrient_path)
    """
    return connectivity_index(upslope_gradient, flow_accumulation, cell_width, cell_height, nutrient_path)


@no_stream_caution(borselli, "nutrient", "养分")
def nutrients_reach_no_stream(*, flow_accumulation: FlowAccumulation, nutrient_path: NutrientPath) -> Array:
    return np.isnan(nutrient_path) & ~np.isnan(flow_accumulation)


@_ndr(scope="flow")
def midrange(*, nutrient_connectivity: NutrientConnectivity, in_zones: InZones) -> NutrientIc0:
    """The middle between the lowest and the highest IC in the zones. It depends on two cells, and on the extent.

    (min IC + max IC)/2
    """

    def extremes(index: Array, inside: Array) -> tuple[float, float]:
        values = index * inside
        return np.fmin.reduce(values, None), np.fmax.reduce(values, None)

    values = np.array(by_bands(extremes, as_grid(nutrient_connectivity), in_zones), float)
    return np.asarray((np.fmin.reduce(values, None) + np.fmax.reduce(values, None)) / 2)


@_ndr(name="connectivity", handles_missing=True)
def delivery_by_connectivity(
    *, nutrient_connectivity: NutrientConnectivity, nutrient_ic0: NutrientIc0, nutrient_k: NutrientK
) -> NutrientDelivery:
    """Delivery grows with the index of connectivity IC.

    1/(1 + exp((IC₀ − IC)/k))
    """
    return np.asarray(1 / (1 + exp((nutrient_ic0 - nutrient_connectivity) / nutrient_k)))


# --- Loads, and their retention on the way to a stream

_USUAL_LENGTHS = (1, 10_000)  # A length under 1 m was probably meant in km.
_share = partial(variable, unit="1", limits=(0, 1))
_mass = partial(variable, unit="kg/ha", limits=(0, np.inf), flow=True, total="kg")


NitrogenInput = Annotated[
    Array, _mass("nitrogen_input", title="Nitrogen load of a land cover", zh="地类氮负荷", usual=(0, 1000))
]
NitrogenIsApplied = Annotated[
    Array,
    _share(
        "nitrogen_is_applied", title="1 if nitrogen_input is an application rate", zh="氮负荷是否为施用量"
    ),
]
NitrogenEfficiency = Annotated[
    Array, _share("nitrogen_efficiency", title="Highest retention of nitrogen", zh="氮最大截留效率")
]
NitrogenCriticalLength = Annotated[
    Array,
    non_negative(
        "nitrogen_critical_length",
        "m",
        "Length that retains nitrogen fully",
        "氮截留临界长度",
        usual=_USUAL_LENGTHS,
    ),
]
NitrogenPathEfficiency = Annotated[
    Array, _share("nitrogen_path_efficiency", title="Retention of nitrogen downslope", zh="氮下坡有效截留率")
]
NitrogenSurfaceLoad = Annotated[Array, _mass("nitrogen_surface_load", zh="地表氮负荷")]
NitrogenExport = Annotated[Array, _mass("nitrogen_export", zh="氮输出量")]
NITROGEN_RETENTION = _mass("nitrogen_retention", zh="氮截留量")
NitrogenRetention = Annotated[Array, NITROGEN_RETENTION]

PhosphorusInput = Annotated[
    Array, _mass("phosphorus_input", title="Phosphorus load of a land cover", zh="地类磷负荷", usual=(0, 300))
]
PhosphorusIsApplied = Annotated[
    Array,
    _share(
        "phosphorus_is_applied", title="1 if phosphorus_input is an application rate", zh="磷负荷是否为施用量"
    ),
]
PhosphorusEfficiency = Annotated[
    Array, _share("phosphorus_efficiency", title="Highest retention of phosphorus", zh="磷最大截留效率")
]
PhosphorusCriticalLength = Annotated[
    Array,
    non_negative(
        "phosphorus_critical_length",
        "m",
        "Length that retains phosphorus fully",
        "磷截留临界长度",
        usual=_USUAL_LENGTHS,
    ),
]
PhosphorusPathEfficiency = Annotated[
    Array,
    _share("phosphorus_path_efficiency", title="Retention of phosphorus downslope", zh="磷下坡有效截留率"),
]
PhosphorusSurfaceLoad = Annotated[Array, _mass("phosphorus_surface_load", zh="地表磷负荷")]
PhosphorusExport = Annotated[Array, _mass("phosphorus_export", zh="磷输出量")]
PHOSPHORUS_RETENTION = _mass("phosphorus_retention", zh="磷截留量")
PhosphorusRetention = Annotated[Array, PHOSPHORUS_RETENTION]

NitrogenSubsurfaceShare = Annotated[
    Array,
    _share("nitrogen_subsurface_share", title="Share of nitrogen that goes underground", zh="地下氮比例"),
]
NitrogenSubsurfaceEfficiency = Annotated[
    Array,
    _share(
        "nitrogen_subsurface_efficiency",
        title="Highest retention of nitrogen underground",
        zh="地下氮最大截留效率",
    ),
]
NitrogenSubsurfaceLength = Annotated[
    Array,
    non_negative(
        "nitrogen_subsurface_length",
        "m",
        "Length that retains nitrogen fully underground",
        "地下氮截留临界长度",
        usual=_USUAL_LENGTHS,
    ),
]
NitrogenRunoffLoad = Annotated[
    Array, _mass("nitrogen_runoff_load", title="Nitrogen that leaves a cell", zh="氮径流负荷")
]
NitrogenSubsurfaceLoad = Annotated[Array, _mass("nitrogen_subsurface_load", zh="地下氮负荷")]
NitrogenSurfaceExport = Annotated[Array, _mass("nitrogen_surface_export", zh="地表氮输出量")]
NitrogenSubsurfaceExport = Annotated[Array, _mass("nitrogen_subsurface_export", zh="地下氮输出量")]


def _runoff_load(load: Array, is_applied: Array, efficiency: Array, proxy: Array, mean_proxy: Array) -> Array:
    """Return the load that leaves a cell. Of an application rate, the cell itself retains a part."""
    return np.asarray(load * (1 - is_applied * efficiency) * (proxy / mean_proxy))


def _retained(load: Array, export: Array, streams: Array) -> Array:
    """Return load − export. A stream has no export of its own, and retains nothing."""
    return np.asarray((load - np.where(streams == 1, 0, export)) * (1 - streams))


def _path_efficiency(
    flow_direction: Array, streams: Array, efficiency: Array, length: Array, steps: Array, crosses_gaps: bool
) -> Array:
    """Return the retention between each cell and a stream."""
    streams = as_grid(streams)
    retained = cell_by_cell(lambda streams, efficiency: 0 * streams + efficiency, streams, efficiency)
    lengths = as_grid(length) if length.ndim else cell_by_cell(lambda _, length: length, streams, length)
    FlowNetwork(flow_direction).upstream(_retain, streams, lengths, steps, crosses_gaps, retained)
    return retained


@kernel
def _retain(
    cells: Array,
    directions: Array,
    offsets: Array,
    streams: Array,
    lengths: Array,
    steps: Array,
    crosses_gaps: bool,
    retained: Array,
) -> None:
    """Replace each cell's own efficiency with the retention between it and a stream."""
    passed = np.zeros(8)  # This is g for each neighbour. Cells in a row often share it, so it is kept.
    exponent_of_passed = np.nan
    for cell in cells[::-1]:
        if streams[cell] == 1:
            retained[cell] = 0
            continue
        own = retained[cell]
        if np.isnan(own + lengths[cell]):
            if not crosses_gaps:
                retained[cell] = np.nan
                continue
            own = np.float32(0)
        first_step = 8 * row_of(cell, offsets)
        rate = -_RETENTION_RATE / lengths[cell]
        if own > 0 and rate * steps[first_step] != exponent_of_passed:
            exponent_of_passed = rate * steps[first_step]
            for k in range(4):
                passed[k] = passed[k + 4] = np.exp(np.float32(rate * steps[first_step + k]))
        weights = directions[cell]
        weighted = 0.0
        for k in range(8):
            below = np.float64(retained[neighbour_of(cell, offsets[k], len(retained))])
            through = below + max(own - below, 0) * (1 - passed[k])
            weighted += 0.0 if np.isnan(below) else weight_of(weights, k) * through
        retained[cell] = weighted / max(total_weight(weights), 1)


# --- Nitrogen, which moves on the surface and underground


@_ndr(name="runoff")
def nitrogen_in_runoff(
    *,
    nitrogen_input: NitrogenInput,
    nitrogen_is_applied: NitrogenIsApplied,
    nitrogen_efficiency: NitrogenEfficiency,
    runoff_proxy: RunoffProxy,
    mean_runoff_proxy: MeanRunoffProxy,
) -> NitrogenRunoffLoad:
    """The load of the land cover, weighted by runoff.

    input × runoff_proxy/mean_runoff_proxy, times (1 − efficiency) if the input is an application rate
    """
    return _runoff_load(
        nitrogen_input, nitrogen_is_applied, nitrogen_efficiency, runoff_proxy, mean_runoff_proxy
    )


@_ndr(name="share")
def nitrogen_on_surface(
    *, nitrogen_runoff_load: NitrogenRunoffLoad, nitrogen_subsurface_share: NitrogenSubsurfaceShare
) -> NitrogenSurfaceLoad:
    """The part of the load that moves on the surface.

    nitrogen_runoff_load × (1 − nitrogen_subsurface_share)
    """
    return np.asarray(nitrogen_runoff_load * (1 - nitrogen_subsurface_share))


@_ndr(name="share")
def nitrogen_underground(
    *, nitrogen_runoff_load: NitrogenRunoffLoad, nitrogen_subsurface_share: NitrogenSubsurfaceShare
) -> NitrogenSubsurfaceLoad:
    """The part of the load that moves underground.

    nitrogen_runoff_load × nitrogen_subsurface_share
    """
    return nitrogen_runoff_load * nitrogen_subsurface_share


@_ndr(name="downslope", scope="flow")
def nitrogen_downslope(
    *,
    flow_direction: FlowDirection,
    streams: Streams,
    nitrogen_efficiency: NitrogenEfficiency,
    nitrogen_critical_length: NitrogenCriticalLength,
    cell_width: CellWidth,
    cell_height: CellHeight,
) -> NitrogenPathEfficiency:
    """Retention builds up from the stream, towards the highest efficiency on the way. A nodata cell adds nothing.

    e = Σ share × (e′·g + efficiency·(1 − g) if efficiency > e′, else e′); 0 on streams
    e′: the receiver's e; g = exp(−5·step/critical length)
    """
    steps = steps_in_metres(cell_width, cell_height, streams.shape)
    return _path_efficiency(
        flow_direction, streams, nitrogen_efficiency, nitrogen_critical_length, steps, crosses_gaps=True
    )


@_ndr(name="downslope_to_gaps", scope="flow", automatic=False)
def nitrogen_downslope_to_gaps(
    *,
    flow_direction: FlowDirection,
    streams: Streams,
    nitrogen_efficiency: NitrogenEfficiency,
    nitrogen_critical_length: NitrogenCriticalLength,
    cell_width: CellWidth,
    cell_height: CellHeight,
) -> NitrogenPathEfficiency:
    """Like the method downslope, but nothing is retained on a way that enters a nodata cell, as in InVEST.

    A receiver with no efficiency adds 0 to e.
    """
    steps = steps_in_metres(cell_width, cell_height, streams.shape)
    return _path_efficiency(
        flow_direction, streams, nitrogen_efficiency, nitrogen_critical_length, steps, crosses_gaps=False
    )


default_order("nitrogen_path_efficiency", "downslope", "downslope_to_gaps")


@_ndr(name="delivery")
def nitrogen_delivered(
    *,
    nitrogen_surface_load: NitrogenSurfaceLoad,
    nitrogen_path_efficiency: NitrogenPathEfficiency,
    nutrient_delivery: NutrientDelivery,
) -> NitrogenSurfaceExport:
    """The surface load that reaches a stream. It is nodata on streams.

    surface load × (1 − e) × nutrient_delivery
    """
    return np.asarray(nitrogen_surface_load * (1 - nitrogen_path_efficiency) * nutrient_delivery)


@_ndr(name="delivery")
def nitrogen_delivered_underground(
    *,
    nitrogen_subsurface_load: NitrogenSubsurfaceLoad,
    stream_distance: StreamDistance,
    nitrogen_subsurface_efficiency: NitrogenSubsurfaceEfficiency,
    nitrogen_subsurface_length: NitrogenSubsurfaceLength,
) -> NitrogenSubsurfaceExport:
    """The underground load that reaches a stream.

    subsurface load × (1 − efficiency × (1 − exp(−5·stream_distance/length)))
    """
    passed = exp(-_RETENTION_RATE * stream_distance / nonzero(nitrogen_subsurface_length))
    return np.asarray(nitrogen_subsurface_load * (1 - nitrogen_subsurface_efficiency * (1 - passed)))


@_ndr(name="sum")
def all_nitrogen(
    *, nitrogen_surface_export: NitrogenSurfaceExport, nitrogen_subsurface_export: NitrogenSubsurfaceExport
) -> NitrogenExport:
    """The nitrogen that reaches a stream, on the surface and underground. It is nodata on streams.

    nitrogen_surface_export + nitrogen_subsurface_export
    """
    return nitrogen_surface_export + nitrogen_subsurface_export


@_ndr(name="delivery", automatic=False, handles_missing=True)
def nitrogen_retained(
    *, nitrogen_runoff_load: NitrogenRunoffLoad, nitrogen_export: NitrogenExport, streams: Streams
) -> NitrogenRetention:
    """The part of a cell's load that the land keeps out of the streams. It counts in the cell that it comes from.

    load − export; 0 on streams
    """
    return _retained(nitrogen_runoff_load, nitrogen_export, streams)


# --- Phosphorus, which moves on the surface only


@_ndr(name="runoff")
def phosphorus_in_runoff(
    *,
    phosphorus_input: PhosphorusInput,
    phosphorus_is_applied: PhosphorusIsApplied,
    phosphorus_efficiency: PhosphorusEfficiency,
    runoff_proxy: RunoffProxy,
    mean_runoff_proxy: MeanRunoffProxy,
) -> PhosphorusSurfaceLoad:
    """The load of the land cover, weighted by runoff.

    input × runoff_proxy/mean_runoff_proxy, times (1 − efficiency) if the input is an application rate
    """
    return _runoff_load(
        phosphorus_input, phosphorus_is_applied, phosphorus_efficiency, runoff_proxy, mean_runoff_proxy
    )


@_ndr(name="downslope", scope="flow")
def phosphorus_downslope(
    *,
    flow_direction: FlowDirection,
    streams: Streams,
    phosphorus_efficiency: PhosphorusEfficiency,
    phosphorus_critical_length: PhosphorusCriticalLength,
    cell_width: CellWidth,
    cell_height: CellHeight,
) -> PhosphorusPathEfficiency:
    """Retention builds up from the stream, towards the highest efficiency on the way. A nodata cell adds nothing.

    e = Σ share × (e′·g + efficiency·(1 − g) if efficiency > e′, else e′); 0 on streams
    e′: the receiver's e; g = exp(−5·step/critical length)
    """
    steps = steps_in_metres(cell_width, cell_height, streams.shape)
    return _path_efficiency(
        flow_direction, streams, phosphorus_efficiency, phosphorus_critical_length, steps, crosses_gaps=True
    )


@_ndr(name="downslope_to_gaps", scope="flow", automatic=False)
def phosphorus_downslope_to_gaps(
    *,
    flow_direction: FlowDirection,
    streams: Streams,
    phosphorus_efficiency: PhosphorusEfficiency,
    phosphorus_critical_length: PhosphorusCriticalLength,
    cell_width: CellWidth,
    cell_height: CellHeight,
) -> PhosphorusPathEfficiency:
    """Like the method downslope, but nothing is retained on a way that enters a nodata cell, as in InVEST.

    A receiver with no efficiency adds 0 to e.
    """
    steps = steps_in_metres(cell_width, cell_height, streams.shape)
    return _path_efficiency(
        flow_direction, streams, phosphorus_efficiency, phosphorus_critical_length, steps, crosses_gaps=False
    )


default_order("phosphorus_path_efficiency", "downslope", "downslope_to_gaps")


@_ndr(name="delivery")
def phosphorus_delivered(
    *,
    phosphorus_surface_load: PhosphorusSurfaceLoad,
    phosphorus_path_efficiency: PhosphorusPathEfficiency,
    nutrient_delivery: NutrientDelivery,
) -> PhosphorusExport:
    """The surface load that reaches a stream. It is nodata on streams.

    surface load × (1 − e) × nutrient_delivery
    """
    return np.asarray(phosphorus_surface_load * (1 - phosphorus_path_efficiency) * nutrient_delivery)


@_ndr(name="delivery", automatic=False, handles_missing=True)
def phosphorus_retained(
    *, phosphorus_surface_load: PhosphorusSurfaceLoad, phosphorus_export: PhosphorusExport, streams: Streams
) -> PhosphorusRetention:
    """The part of a cell's load that the land keeps out of the streams. It counts in the cell that it comes from.

    load − export; 0 on streams
    """
    return _retained(phosphorus_surface_load, phosphorus_export, streams)
