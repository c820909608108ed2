"""Reading by windows: edges, threads, pickling, closing, and the filling of gaps."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_array_equal
from scipy.ndimage import distance_transform_edt

from gep_raster.declarations.variables import NO_CLASS
from gep_raster.rasters.grid import Window
from gep_raster.rasters.reading.gdal_files import GdalFile


def test_cells_outside_the_grid_are_missing_and_never_filled(context):
    context.write("a.tif", [1, nan])
    assert_array_equal(context.open("a.tif", fill=5).read(Window(0, 1, -1, 3)), [[nan, 1, 5, nan]])
    assert_array_equal(context.open("a.tif", fill="nearest").read(Window(0, 1, -1, 3)), [[nan, 1, 1, nan]])
    assert_array_equal(context.open("a.tif", "land_cover", fill=2).read(Window(9, 10, 9, 10)), [[NO_CLASS]])
    assert context.open("a.tif").read(Window(0, 0, 0, 2)).shape == (0, 2)


def test_a_fill_must_be_possible(context):
    context.write("a.tif", [1])
    assert "cannot be filled with -1" in context.refusal("a.tif", "sand", units="%", fill=-1)


@pytest.mark.parametrize("layout", [{}, {"tiled": True}])
def test_threads_decode_each_cell_once(context, monkeypatch, layout):
    values = np.random.default_rng(0).integers(0, 9, (600, 2500))
    context.write("a.tif", values, "int16", compress="lzw", crs="EPSG:3857", **layout)
    decoded, read = [], GdalFile.read
    monkeypatch.setattr(GdalFile, "read", lambda *args: decoded.append(args[-1].size) or read(*args))
    layer = context.open("a.tif")
    windows = [block.padded(3) for block in layer.grid.window.blocks(200)]
    padded = np.pad(values.astype("float32"), (3, 300), constant_values=nan)
    with ThreadPoolExecutor(6) as pool:
        for window, part in zip(windows, pool.map(layer.read, windows), strict=True):
            assert part.flags.c_contiguous
            assert_array_equal(part, padded[window.within(layer.grid.window.padded(3))])
    assert sum(decoded) == values.size


def test_a_small_file_is_decoded_once_in_whatever_order_it_is_read(context, monkeypatch):
    values = np.ones((1500, 1500))
    context.write("a.tif", values, "float32", compress="lzw", crs="EPSG:3857", tiled=True)
    decoded, read = [], GdalFile.read
    monkeypatch.setattr(GdalFile, "read", lambda *args: decoded.append(args[-1].size) or read(*args))
    layer = context.open("a.tif")
    for window in 2 * list(layer.grid.window.blocks(100)):
        layer.read(window)
    assert sum(decoded) == values.size


@pytest.mark.parametrize("name", ["a.tif", "scipy.nc", "h5netcdf.nc"])
def test_a_layer_pickles_closes_and_reopens(context, name):
    def write(value):
        values = np.full((2, 2), value, "float32")
        context.write(name, values) if name == "a.tif" else context.netcdf(
            name, context.array(values), name[:-3]
        )

    psutil = pytest.importorskip("psutil")
    write(1)
    layer = context.open(name, fill="nearest")
    layer.read(layer.grid.window)
    copy = pickle.loads(pickle.dumps(layer))
    assert (copy.read(copy.grid.window) == 1).all()
    layer.close()
    copy.close()
    assert not [file for file in psutil.Process().open_files() if str(context.folder) in file.path]
    write(2)
    assert (layer.read(layer.grid.window) == 2).all()


@pytest.mark.parametrize("share", [0.0005, 0.01, 0.6])
def test_gaps_take_the_nearest_value_whatever_the_window(context, monkeypatch, share):
    monkeypatch.setattr("gep_raster.rasters.reading.gaps._SIDE", 16)
    present = np.random.default_rng(1).random((70, 90)) < share
    present[10:60, 20:70] = False
    context.write("a.tif", np.where(present, np.arange(present.size).reshape(70, 90), nan))
    whole = context.read("a.tif", fill="nearest")
    rows, columns = np.indices(present.shape)
    assert np.allclose(np.hypot(whole // 90 - rows, whole % 90 - columns), distance_transform_edt(~present))
    for window in (Window(30, 37, 41, 55), Window(69, 70, 0, 90)):
        assert_array_equal(
            context.open("a.tif", fill="nearest").read(window), whole[window.within(Window(0, 70, 0, 90))]
        )


def test_each_band_is_filled_from_itself(context):
    values = np.full((12, 1, 3), nan)
    values[0, 0, 0], values[1, 0, 2] = 1, 2
    context.write("a.tif", values)
    assert_array_equal(
        context.read("a.tif", "monthly_number", fill="nearest")[:3, 0], [[1] * 3, [2] * 3, [nan] * 3]
    )


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_netcdf_is_read_from_many_threads(context, engine):
    values = np.random.default_rng(0).random((12, 120, 160), "float32")
    packing = {"v": {"zlib": True, "chunksizes": (5, 50, 160)}} if engine == "h5netcdf" else {}
    context.netcdf("a.nc", context.array(values, band=range(12)), engine, encoding=packing)
    layer = context.open("a.nc", "monthly_number")
    windows = list(layer.grid.window.blocks(20))
    with ThreadPoolExecutor(8) as pool:
        for window, part in zip(windows, pool.map(layer.read, windows), strict=True):
            assert_array_equal(part, values[:, *window.within(layer.grid.window)])
