"""The description of a raster input: the recipe's entry, and each file or array with its bands."""

from __future__ import annotations

import contextlib
import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from affine import Affine

from gep_raster.declarations.variables import Array
from gep_raster.errors import InputError, Text, chinese
from gep_raster.rasters.grid import Grid, Window
from gep_raster.rasters.reading.paths import Date

if TYPE_CHECKING:
    import xarray


@dataclass(frozen=True)
class RasterSpec:
    """A raster entry of a recipe."""

    path: str
    """The path as typed. It may contain `*` and placeholders such as `{month}`, lead into a zip file, or be a URL."""
    product: str | None = None
    units: str | None = None
    scale: float | None = None
    offset: float | None = None
    nodata: tuple[float, ...] = ()
    valid: tuple[float, float] | None = None
    """The range of raw values that are not nodata, ends included."""
    band: int | str | None = None
    variable: str | None = None
    crs: str | None = None
    resampling: str | None = None
    fill: Literal["nearest"] | float | None = None
    source: str | None = None
    array: xarray.DataArray | None = field(default=None, compare=False, repr=False)
    """An array that is read in place of a path."""
    legend_nodata: tuple[float, ...] = ()
    """The codes that a legend calls missing. Unlike `nodata`, they never replace the file's own nodata."""
    content_sha256: str | None = None
    """For features, a hash of their shapes and values, and of any zones that they are measured in."""


@dataclass(frozen=True)
class AbsentChunks:
    """The chunks of a Zarr array that are not stored, and the raw value that they are read as."""

    count: int
    total: int
    value: float


@dataclass(frozen=True)
class Band:
    """The metadata of one band, as the file gives it."""

    index: int
    """The band's position in the source, counted from 0."""
    number: int
    """The number that `band =` selects, counted from 1. In a file with dates and levels, it counts the levels."""
    name: str = ""
    date: Date | None = None
    units: str | None = None
    scale: float = 1.0
    offset: float = 0.0
    nodata: tuple[float, ...] = ()
    valid: tuple[float, float] | None = None
    applied: float = 1.0
    """The scale that xarray applied on opening the file, so that the values are no longer raw."""
    time_tag: str = ""
    """The date or the range of dates that the metadata gives for the data."""
    converted_from_kelvin: bool = False
    """Whether the file stores kelvin, and GDAL converts it to Celsius. It does so for GRIB."""
    absent_chunks: AbsentChunks | None = None


@dataclass(frozen=True, eq=False)
class Source(ABC):
    """One file or array as it is stored. It holds no open file, so that it can be pickled."""

    label: str
    format: str
    variable: str | None
    files: tuple[Path, ...]
    crs: str | None
    lon_lat_axes: bool
    transform: Affine | None
    height: int
    width: int
    dtype: np.dtype[Any]
    bands: tuple[Band, ...]
    block: tuple[int, int, int] | None
    """The numbers of bands, rows and columns that are decoded together, or None if there are no blocks."""

    def common_fields(self) -> dict[str, Any]:
        """Return the fields that every source has, from which to build another kind of source."""
        return {each.name: getattr(self, each.name) for each in fields(Source)}

    @abstractmethod
    def open(self) -> Any:
        """Return a handle that has a `close` method. Only one thread may use it at a time."""

    @abstractmethod
    def read(self, handle: Any, bands: Sequence[int], window: Window) -> Array:
        """Return the raw values of a window inside the source, by band, row and column. Do not modify them."""


@dataclass(frozen=True, eq=False)
class ShapeSource(Source):
    """A source whose only band is computed from shapes that are in memory."""

    @staticmethod
    def fields_on(grid: Grid) -> dict[str, Any]:
        """Return the fields that place the band on a grid."""
        return {
            "crs": grid.crs,
            "lon_lat_axes": False,
            "transform": grid.transform,
            "height": grid.height,
            "width": grid.width,
            "block": None,
        }

    def open(self) -> Any:
        return contextlib.ExitStack()  # There is no file to keep open, but a handle must have `close`.


# The keys are the system's own words, which GDAL and the other libraries repeat in their errors.
_SYSTEM_FAILURES = {
    "too many open files": (
        Text("The system's limit on open files was reached.", "打开的文件数已达到系统上限。"),
        Text(
            "Lower --workers, or raise the limit:  ulimit -n 4096",
            "请调小 --workers，或提高上限：ulimit -n 4096",
        ),
    ),
    "permission denied|used by (an)?other process|unable to lock|database is locked": (
        Text("The file cannot be opened: access is denied.", "无法打开文件：访问被拒绝。"),
        Text(
            "Check that you may read it, and that no other program locks it.",
            "请确认有读取权限，且文件未被其他程序占用。",
        ),
    ),
    "no such file or directory": (
        Text(
            "The file, or a file that it needs, was moved or deleted.", "该文件或它所需的文件已被移动或删除。"
        ),
        Text(
            "Restore it, or reconnect its drive, and run again.", "请恢复文件或重新连接磁盘，然后重新运行。"
        ),
    ),
    "missing codec|codec not available|compression support is not configured": (
        Text("The file uses a compression that is not supported.", "该文件使用了不受支持的压缩方式。"),
        Text("Export it again with DEFLATE or LZW compression.", "请改用 DEFLATE 或 LZW 压缩重新导出。"),
    ),
}


def unreadable_file_error(label: str, cause: BaseException) -> InputError:
    """Convert a library's exception. The file is called damaged only if nothing else explains the failure."""
    for pattern, (what, fix) in _SYSTEM_FAILURES.items():
        if re.search(pattern, str(cause), re.IGNORECASE):
            return InputError(what, fix, label)
    return damaged_file_error(label, cause)


def damaged_file_error(label: str, cause: object) -> InputError:
    """Return the error for a damaged file. `cause` is a library's exception, or a `Text`."""
    if not isinstance(cause, Text):
        cause = str(cause).strip().rstrip(".")
    return InputError(
        Text(
            f"The file cannot be read: it is truncated or damaged ({cause}).",
            f"无法读取文件：文件不完整或已损坏（{chinese(cause)}）。",
        ),
        Text("Download or export it again.", "请重新下载或导出。"),
        label,
    )
