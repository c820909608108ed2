"""A variable at stations as a layer, which is interpolated window by window."""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from affine import Affine

from gep_raster.declarations.variables import Array, Variable
from gep_raster.rasters.grid import LON_LAT, Grid, Window
from gep_raster.rasters.interpolation import NEIGHBOURS, InverseDistance, Spline
from gep_raster.rasters.reading import RasterSpec
from gep_raster.recipe.stations.network import around, merged
from gep_raster.recipe.stations.records import StationRecord

_MOST_CELLS = 500_000
_MOST_VALUES = 8e6  # A year of days must fit the engine's cache, or each tile would interpolate it again.
_MOST_WORK = 2e10  # In terms of a spline's sum, over the whole grid: some seconds.
_DISTANCE, _LOGARITHM = 10, 20  # Their cost, in such terms.


@dataclass(frozen=True, eq=False)
class StationLayer:
    """It serves the engine as a raster's `Layer` does. Under a lapse rate it holds values at sea level."""

    variable: Variable
    grid: Grid
    surface: InverseDistance | Spline
    limits: tuple[float, float]
    steps: int
    label: str
    files: tuple[Path, ...]
    spec: RasterSpec
    striped = False

    def read(self, window: Window, steps: slice | None = None, matters: object = None) -> Array:
        columns, rows = np.meshgrid(np.arange(*window[2:]) + 0.5, np.arange(*window[:2]) + 0.5)
        lon, lat = self.grid.to_map(columns.ravel(), rows.ravel(), LON_LAT)
        values = self.surface.at(lon, lat, steps or slice(None))
        np.clip(values, *self.limits, out=values)
        return values.reshape((len(values), *window.shape) if self.steps else window.shape)

    def close(self) -> None:
        """It holds no file open."""


@dataclass(frozen=True)
class Lapse:
    """From a temperature at sea level to that on the ground."""

    rate: float
    limits: tuple[float, float]

    def __call__(self, at_sea_level: Array, elevation: Array) -> Array:
        return np.asarray(np.clip(at_sea_level - np.float32(self.rate / 1000) * elevation, *self.limits))


def interpolate(record: StationRecord, account: Grid) -> tuple[StationLayer, dict[str, Any]]:
    """The layer, and the facts of its making for the manifest."""
    variable, series = record.variable, record.series
    values, limits = series.values, variable.limits
    if record.lapse_rate:
        values, limits = values + record.lapse_rate / 1000 * series.places[:, 2], (-math.inf, math.inf)
    used = ~np.isnan(values).all(axis=0)
    places, values = merged(np.array(series.names)[used], series.places[used], values[:, used])
    surface = _surface(record.entry.interpolation, places, values, account)
    multiple = _affordable_multiple(account, record.entry.interpolation, *values.shape)
    steps = 0 if variable.step == "year" else len(values)
    spec = RasterSpec(record.entry.stations, source=record.source)
    grid = _coarsened(account, multiple)
    near = around(account, places)
    facts = {
        "interpolation": record.entry.interpolation,
        "stations": len(places),
        "grid_multiple": multiple,
        "leave_one_out": _scores((np.clip(surface.left_out(), *limits) - values)[:, near]),
    }
    return StationLayer(variable, grid, surface, limits, steps, record.label, record.files, spec), facts


def _surface(kind: str, places: Array, values: Array, account: Grid) -> InverseDistance | Spline:
    lon, lat = places[:, 0].copy(), places[:, 1].copy()
    if kind == "idw":
        return InverseDistance.through(lon, lat, values)
    east, north = account.to_map(np.array(account.width / 2), np.array(account.height / 2), LON_LAT)
    return Spline.through(lon, lat, values, (float(east), float(north)))


def _affordable_multiple(account: Grid, kind: str, steps: int, stations: int) -> int:
    """How many account cells make the side of an interpolated one."""
    readings = 12 if steps > 12 else 1  # Days are read a month at a time.
    if kind == "idw":
        work = _DISTANCE * (stations * readings + NEIGHBOURS * steps)
    else:
        work = stations * (_LOGARITHM * readings + steps)
    return math.ceil(
        math.sqrt(account.window.size / min(_MOST_CELLS, _MOST_VALUES / steps, _MOST_WORK / work))
    )


def _coarsened(account: Grid, multiple: int) -> Grid:
    """With a margin, so that resampling has neighbours at the account's edge."""
    if multiple == 1:
        return account
    t, shape = account.transform, (math.ceil(side / multiple) for side in account.window.shape)
    scaled = Affine(t.a * multiple, t.b * multiple, t.c, t.d * multiple, t.e * multiple, t.f)
    grid = Grid(account.crs, scaled, *shape)
    return grid.cut(grid.window.padded(2))


def _scores(errors: Array) -> dict[str, float] | None:
    """Of prediction less measurement, over all stations and steps. None where no station can be spared."""
    known = ~np.isnan(errors)
    if not known.any():
        return None
    errors = errors[known]
    return {
        "rmse": float(np.sqrt(np.mean(errors**2))),
        "mae": float(np.abs(errors).mean()),
        "bias": float(errors.mean()),
        "stations": int(known.any(axis=0).sum()),
    }
