"""A run into a folder computes only what has changed, and its results are those of a clean run."""

import contextlib
import json
import os
import random
import re
import shutil
import sqlite3
import zipfile
from pathlib import Path

import numpy as np
import psutil
import pytest
import rasterio
import rasterio.shutil
import xarray as xr

import gep_raster as gep
from gep_raster.engine import fingerprints
from gep_raster.engine.stages import Stage
from gep_raster.engine.tiles import Job
from gep_raster.errors import warn
from gep_raster.rasters.reading import Layer
from tests.declared import restored_declarations  # noqa: F401
from tests.monitoring.bay_files import bay_keys, centre
from tests.stacks import (
    ALBERS,
    NORTH,
    WEST,
    carbon_recipe,
    cells,
    read_map,
    write_raster,
    write_recipe,
    write_zones,
)

pytestmark = pytest.mark.filterwarnings("ignore::gep_raster.InputWarning")

SIDE = 40
CHUNK = 16
CO2_PER_HECTARE = 0.2 / 100 * 44 / 12  # This is the tonnes for each g/m² of NPP, at a nep_ratio of 0.2.
SERVICES = ["soil_retention", "water_retention", "carbon_sequestration"]

# Each raster has its cell size, its number of bands, the range of its values and its unit.
RASTERS = {
    "elevation": (100, 1, 100, 160, "m"),
    "npp": (200, 1, 200, 900, "g/m2"),
    "monthly_precipitation": (500, 12, 20, 120, "mm"),
    "evapotranspiration": (500, 1, 400, 900, "mm"),
    "bulk_density": (250, 1, 1.1, 1.5, "t/m3"),
    "carbon_price": (100, 1, 40, 80, "CNY/t"),
}


def write_layer(folder, name, seed):
    """Write a random raster that has a few gaps, and return its entry."""
    cell, bands, low, high, units = RASTERS[name]
    generator = np.random.default_rng(seed)
    side = SIDE * 100 // cell
    values = generator.uniform(low, high, (bands, side, side)).astype("f4")
    values[:, generator.random((side, side)) < 0.03] = np.nan
    return {"path": write_raster(folder / f"{name}.tif", values, cell, nodata=np.nan), "units": units}


def write_cover(folder, seed):
    cover = np.random.default_rng(seed).choice([0, 1, 2, 4], (SIDE, SIDE), p=[0.02, 0.3, 0.4, 0.28])
    return {"path": write_raster(folder / "cover.tif", cover.astype("u1"), nodata=0), "legend": "clcd"}


def write_counties(folder, border):
    halves = [cells(1.5, 2.5, border, 38.2), cells(border, 2.5, 37.7, 35)]
    (folder / "zones.gpkg").unlink(missing_ok=True)
    return {"path": write_zones(folder / "zones.gpkg", halves, county=["west", "east"]), "levels": ["county"]}


@pytest.fixture
def recipe(tmp_path):
    layers = {name: write_layer(tmp_path, name, seed) for seed, name in enumerate(RASTERS)}
    numbers = {
        "erodibility": 0.03, "cover_factor": 0.1, "practice_factor": 1, "slope_length": 60, "nep_ratio": 0.2,
        "runoff_coefficient": 0.1, "dredging_cost": 15, "reservoir_cost": 7, "carbon_price": 60,
    }  # fmt: skip
    return {
        "year": 2021,
        "services": list(SERVICES),
        "zones": write_counties(tmp_path, 20.4),
        "inputs": {"land_cover": write_cover(tmp_path, 0), **layers, **numbers},
        "output": {"reports": False},
    }


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def work(monkeypatch):
    """Record the tiles that are run, and the inputs that those tiles and the stages read."""
    record = {"tiles": [], "read": set(), "stages": []}
    run = Job.run
    read = Layer.read
    compute = Stage.compute

    def run_tile(job, tile):
        record["tiles"].append(tile)
        return run(job, tile)

    def read_layer(layer, *arguments):
        if record["tiles"] or record["stages"]:  # The checks read a sample before that.
            record["read"].add(layer.variable.name)
        return read(layer, *arguments)

    def compute_stage(stage, threads):
        record["stages"].append(stage.variable.name)
        return compute(stage, threads)

    monkeypatch.setattr(Job, "run", run_tile)
    monkeypatch.setattr(Layer, "read", read_layer)
    monkeypatch.setattr(Stage, "compute", compute_stage)
    return record


def run_again(recipe, out, work, **options):
    for record in work.values():
        record.clear()
    return gep.run(recipe, out, chunk=CHUNK, **options)


def content_of(path):
    """Return what a result holds, without the time at which it was written."""
    if path.suffix == ".tif":
        with rasterio.open(path) as source:
            return source.read().tobytes(), source.tags(), source.units, source.transform, source.overviews(1)
    if path.suffix == ".xlsx":
        with zipfile.ZipFile(path) as workbook:
            return {name: workbook.read(name) for name in workbook.namelist() if "docProps" not in name}
    if path.suffix == ".gpkg":
        with contextlib.closing(sqlite3.connect(path)) as database:
            return [re.sub(r"\d{4}-\d\d-\d\dT[\d:.]+Z", "", line) for line in database.iterdump()]
    if path.name == "manifest.json":
        return json.loads(path.read_bytes()) | {"created": ""}
    return re.sub(rb"\d{4}-\d\d-\d\d \d\d:\d\d UTC", b"", path.read_bytes())


def assert_equals_clean_run(recipe, out):
    clean = out.with_name("clean")
    shutil.rmtree(clean, ignore_errors=True)
    account = gep.run(recipe, clean, chunk=CHUNK)
    names = {path.relative_to(out).as_posix() for path in out.rglob("*.*") if path.is_file()}
    assert names == {*account.manifest["files"], "manifest.json"}
    for name in names:
        assert content_of(out / name) == content_of(clean / name), name


@contextlib.contextmanager
def keeping_size_and_time(path):
    before = path.stat()
    yield
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert path.stat().st_size == before.st_size


# A reused run equals a clean one.


def edit_price(recipe, folder, chance):
    name = chance.choice(["carbon_price", "dredging_cost", "reservoir_cost"])
    price = chance.uniform(5, 50)
    recipe["inputs"][name] = chance.choice([price, {"by_ecosystem": {"forest": price, "default": 9}}])


def edit_parameter(recipe, folder, chance):
    name = chance.choice(["nep_ratio", "cover_factor", "runoff_coefficient"])
    recipe["inputs"][name] = chance.uniform(0.05, 0.3)


def edit_raster(recipe, folder, chance):
    name = chance.choice(list(RASTERS))
    recipe["inputs"][name] = write_layer(folder, name, chance.randrange(100))


def edit_reading(recipe, folder, chance):
    key, value = chance.choice([("scale", 1.1), ("fill", "nearest"), ("resampling", "nearest")])
    recipe["inputs"][chance.choice(["npp", "monthly_precipitation", "bulk_density"])][key] = value


def edit_cover(recipe, folder, chance):
    write_cover(folder, chance.randrange(100))


def edit_zones(recipe, folder, chance):
    write_counties(folder, chance.uniform(10, 30))


def edit_method(recipe, folder, chance):
    recipe["methods"] = {"steepness_factor": chance.choice(["liu", "mccool"])}


def edit_services(recipe, folder, chance):
    recipe["services"] = chance.sample(SERVICES, chance.choice([2, 3]))
    recipe["output"].pop("maps", None)


def edit_maps(recipe, folder, chance):
    names = [*recipe["services"], "gep", "gep", "slope", "monthly_precipitation", "ecosystem"]
    recipe["output"]["maps"] = list(dict.fromkeys(chance.sample(names, chance.randrange(4))))


def edit_output(recipe, folder, chance):
    key = chance.choice(["reports", "cog"])
    recipe["output"][key] = not recipe["output"].get(key)


def edit_wording(recipe, folder, chance):
    recipe["title"] = f"Version {chance.randrange(100)}"
    recipe["language"] = chance.choice(["en", "zh"])
    recipe["accept"] = chance.choice([{}, {"missing_area": "The gaps are lakes."}])


def edit_grid(recipe, folder, chance):
    recipe["grid"] = {"resolution": chance.choice([80, 100, 200])}


def damage_a_file(recipe, folder, chance):
    paths = sorted([*folder.glob("out/maps/*.tif"), *folder.glob("out/.reuse/*")])
    path = chance.choice(paths)
    data = bytearray(path.read_bytes())
    data[chance.randrange(len(data))] ^= 1
    with keeping_size_and_time(path):
        path.write_bytes(data)


EDITS = [
    *(edit_price, edit_price, edit_price, edit_parameter, edit_raster, edit_raster, edit_reading, edit_cover),
    *(edit_zones, edit_method, edit_services, edit_maps, edit_maps, edit_output, edit_wording, edit_grid),
    damage_a_file,
]


@pytest.mark.parametrize(("seed", "reports", "edit_count"), [(0, False, 12), (1, False, 12), (2, True, 5)])
def test_after_random_edits_a_reused_run_equals_a_clean_one(recipe, tmp_path, out, seed, reports, edit_count):
    chance = random.Random(seed)
    recipe["output"]["reports"] = reports
    gep.run(recipe, out, chunk=CHUNK)
    kept_sums = 0
    for edit in chance.sample(EDITS, edit_count):
        edit(recipe, tmp_path, chance)
        kept_sums += gep.run(recipe, out, chunk=CHUNK).reuse.kept_sums
        assert_equals_clean_run(recipe, out)
    assert kept_sums > 0


# Only what a change touches is computed.


def test_new_wording_and_a_price_without_a_gep_map_touch_no_tile(recipe, out, work):
    recipe["output"] = {"maps": ["soil_retention"]}
    first = gep.run(recipe, out, chunk=CHUNK)
    recipe |= {"title": "Final", "language": "zh", "accept": {"missing_area": "The gaps are lakes."}}
    recipe["inputs"]["reservoir_cost"] = 9
    again = run_again(recipe, out, work)
    assert not work["tiles"]
    assert again.reuse.kept_maps == ("soil_retention",)
    assert again.total() > first.total()
    assert "floored_water" in [notice["code"] for notice in again.manifest["notices"]]
    assert_equals_clean_run(recipe, out)


def test_the_gep_map_is_made_from_the_maps_of_the_services(recipe, out, work):
    gep.run(recipe, out, chunk=CHUNK)
    recipe["inputs"]["carbon_price"] = 80
    assert run_again(recipe, out, work).reuse.computed_maps == ("gep",)
    assert work["read"] == {"land_cover", "bulk_density"}  # Dredging is priced by volume.
    assert_equals_clean_run(recipe, out)


def test_a_costly_quantity_with_no_map_is_stored_by_the_second_run(recipe, out, work):
    recipe["output"]["maps"] = ["gep"]
    gep.run(recipe, out, chunk=CHUNK)
    assert [path.name for path in (out / ".reuse").iterdir()] == ["index"]
    for price in (70, 80):
        recipe["inputs"]["carbon_price"] = price
        run_again(recipe, out, work)
    assert "elevation" not in work["read"]
    assert_equals_clean_run(recipe, out)


def test_an_infinite_quantity_is_not_read_back_as_nodata(recipe, out, restored_declarations):  # noqa: F811
    @gep.method(output="nep", name="unbounded")
    def unbounded(*, npp):
        return np.where(npp > 600, np.inf, npp)

    recipe["methods"] = {"nep": "unbounded"}
    for price in (70, 80):
        recipe["inputs"]["carbon_price"] = price
        gep.run(recipe, out, chunk=CHUNK)
    assert_equals_clean_run(recipe, out)


def test_a_new_npp_layer_leaves_soil_and_water_alone(recipe, tmp_path, out, work):
    gep.run(recipe, out, chunk=CHUNK)
    write_layer(tmp_path, "npp", 99)
    assert run_again(recipe, out, work).reuse.computed_maps == ("carbon_sequestration", "gep")
    assert work["read"] == {"land_cover", "npp", "bulk_density"}
    assert_equals_clean_run(recipe, out)


def test_the_layers_that_cause_nodata_are_still_named(tmp_path, out):
    npp = np.full((10, 10), 400, "f4")
    npp[:2] = np.nan  # Each row is 10 ha.
    ratio = np.full((10, 10), 0.2, "f4")
    ratio[1:4] = np.nan
    recipe = carbon_recipe(
        tmp_path,
        npp={"path": write_raster(tmp_path / "npp.tif", npp, nodata=np.nan), "units": "g/m2"},
        nep_ratio={"path": write_raster(tmp_path / "ratio.tif", ratio, nodata=np.nan)},
    )
    for price in (60, 80):
        recipe["inputs"]["carbon_price"] = price
        missing = gep.run(recipe, out).manifest["missing"]["carbon_sequestration"]
        assert missing["missing_ha"] == pytest.approx(40)
        assert missing["layers"] == pytest.approx({"nep_ratio": 30, "npp": 20})


def test_files_that_are_touched_copied_or_renamed_are_not_computed_again(recipe, tmp_path, out, work):
    gep.run(recipe, out, chunk=CHUNK)
    os.utime(tmp_path / "elevation.tif", (1, 1))
    (tmp_path / "elsewhere").mkdir()
    recipe["inputs"]["npp"]["path"] = shutil.copy(tmp_path / "npp.tif", str(tmp_path / "elsewhere/copy.tif"))
    moved = shutil.copytree(out, tmp_path / "moved")
    run_again(recipe, moved, work)
    assert not work["tiles"]


def test_fresh_computes_everything_and_the_run_says_what_it_reused(recipe, tmp_path, out, work, cli):
    words = ["run", write_recipe(tmp_path / "recipe.toml", recipe), "--out", out]
    assert "Reused" not in cli(*words)[2]
    messages = cli(*words, "--set", "inputs.carbon_price=80")[2]
    assert "the maps soil_retention, water_retention, carbon_sequestration." in messages
    assert "The cache for the next run takes 0.1 MB" in messages
    done = json.loads(cli(*words, "--set", "inputs.carbon_price=80", "--json", "--fresh")[1].splitlines()[-1])
    assert done["reuse"]["computed_maps"] == [*SERVICES, "gep"]
    assert done["reuse"]["kept_sums"] == 0


def test_the_cache_does_not_grow_and_spares_a_file_of_the_user(recipe, out):
    sizes = []
    for run_number in range(4):
        recipe["inputs"]["nep_ratio"] = 0.2 + run_number / 100
        sizes.append(gep.run(recipe, out, chunk=CHUNK).reuse.cache_bytes)
        (out / ".reuse" / f"notes {run_number}").touch()
    assert max(sizes) < 1.05 * min(sizes)
    assert len(list(out.glob(".reuse/notes*"))) == 4


# Stages.


@pytest.fixture
def staged(recipe, restored_declarations, monkeypatch):  # noqa: F811
    @gep.method(output="slope_length", scope="grid")
    def by_rank(*, elevation):
        return 30 + elevation - np.nanmin(elevation)

    compute = Stage.compute

    def compute_and_warn(stage, threads):
        warn("test_of_stage", "The terrain has pits.", "地形有洼地。")
        return compute(stage, threads)

    monkeypatch.setattr(Stage, "compute", compute_and_warn)
    del recipe["inputs"]["slope_length"]
    recipe["methods"] = {"slope_length": "by_rank"}
    return recipe


@pytest.mark.parametrize("changed", ["nep_ratio", "cover_factor"])
def test_a_stage_is_computed_once_and_its_warning_is_given_again(staged, out, work, changed):
    gep.run(staged, out, chunk=CHUNK)
    staged["inputs"][changed] = 0.15
    account = run_again(staged, out, work)
    assert not work["stages"]
    assert account.reuse.kept_stages == ("slope_length",)
    assert "The terrain has pits." in account.notices
    assert_equals_clean_run(staged, out)


def test_worker_processes_make_the_gep_map_without_any_stage(staged, out, work):
    gep.run(staged, out, chunk=CHUNK)
    for path in (out / ".reuse").glob("?" * 64):
        path.unlink()
    staged["inputs"]["carbon_price"] = 80
    run_again(staged, out, work, scheduler="processes", workers=1)
    assert not work["stages"]
    assert_equals_clean_run(staged, out)


def test_a_stage_survives_an_interruption_but_not_damage(staged, tmp_path, out, work):
    def interrupt(*_):
        raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Job, "run", interrupt)
        gep.run(staged, out, chunk=CHUNK)
    (stored,) = (out / ".reuse").iterdir()
    run_again(staged, out, work)
    assert not work["stages"]

    stored.write_bytes(stored.read_bytes()[:-4] + bytes(4))
    staged["inputs"]["cover_factor"] = 0.15
    run_again(staged, out, work)
    assert work["stages"] == ["slope_length"]

    write_layer(tmp_path, "elevation", 99)
    run_again(staged, out, work)
    assert not stored.exists()
    assert_equals_clean_run(staged, out)


def test_a_new_cover_factor_does_not_route_again(recipe, out):
    recipe["inputs"]["stream_threshold"] = 20
    recipe["output"]["maps"] = ["sediment_export"]
    gep.run(recipe, out, chunk=CHUNK)
    recipe["inputs"]["cover_factor"] = 0.15
    reuse = gep.run(recipe, out, chunk=CHUNK).reuse
    assert reuse.computed_maps == ("sediment_export",)
    assert {"flow_direction", "flow_accumulation"} <= set(reuse.kept_stages)
    assert_equals_clean_run(recipe, out)


def test_a_bay_is_simulated_again_only_if_its_model_changes(tmp_path, out):
    recipe = {"pressures": {"bays": {"west": bay_keys(tmp_path, gauges={"head": centre(4, 8)})}}}
    gep.run(recipe, out)
    recipe["title"] = "Final"
    assert gep.run(recipe, out).reuse.kept_bays == ("west",)
    assert_equals_clean_run(recipe, out)
    recipe["pressures"]["bays"]["west"]["manning"] = 0.03
    assert gep.run(recipe, out).reuse.kept_bays == ()


# Nothing is stale.


def as_geotiff(folder, npp):
    return write_raster(folder / "npp.tif", np.full((10, 10), npp, "f4")), folder / "npp.tif"


def as_vrt(folder, npp):
    _, member = as_geotiff(folder, npp)
    if not (folder / "npp.vrt").exists():
        rasterio.shutil.copy(member, folder / "npp.vrt", driver="VRT")
    return str(folder / "npp.vrt"), member


def as_mosaic(folder, npp):
    for name, top in (("a", NORTH), ("b", NORTH - 500)):
        transform = rasterio.transform.from_origin(WEST, top, 100, 100)
        value = 400 if name == "a" else 2 * npp - 400
        write_raster(folder / f"npp_{name}.tif", np.full((5, 10), value, "f4"), transform=transform)
    return str(folder / "npp_*.tif"), folder / "npp_b.tif"


def as_zip(folder, npp):
    with zipfile.ZipFile(folder / "npp.zip", "w") as archive:
        archive.write(as_geotiff(folder, npp)[1], "npp.tif")
    return str(folder / "npp.zip"), folder / "npp.zip"


def as_sidecar(folder, npp):
    path, _ = as_geotiff(folder, 100)
    band = f'<PAMRasterBand band="1"><Scale>{npp // 100}</Scale></PAMRasterBand>'
    Path(f"{path}.aux.xml").write_text(f"<PAMDataset>{band}</PAMDataset>")
    return path, Path(f"{path}.aux.xml")


def as_zarr(folder, npp):
    pytest.importorskip("zarr")
    store = folder / "npp.zarr"
    if not store.exists():
        axes = {"y": NORTH - 50.0 - 100 * np.arange(10), "x": WEST + 50.0 + 100 * np.arange(10)}
        array = xr.DataArray(np.ones((10, 10), "f4"), axes, ("y", "x"), "npp", {"crs": ALBERS})
        array.to_dataset().to_zarr(store, zarr_format=2, encoding={"npp": {"compressors": None}})
    (store / "npp/0.0").write_bytes(np.full((10, 10), npp, "<f4").tobytes())
    return str(store), store / "npp/0.0"


@pytest.mark.parametrize("write", [as_geotiff, as_vrt, as_mosaic, as_zip, as_sidecar, as_zarr])
def test_a_change_that_keeps_the_size_and_the_time_is_seen(tmp_path, out, write):
    path, changing = write(tmp_path, 400)
    recipe = carbon_recipe(tmp_path, npp={"path": path, "units": "g/m2", "crs": ALBERS})
    gep.run(recipe, out)
    assert gep.run(recipe, out).reuse.computed_sums == 0
    with keeping_size_and_time(changing):
        write(tmp_path, 700)
    assert gep.run(recipe, out).total() == pytest.approx(100 * 700 * CO2_PER_HECTARE * 60, rel=1e-5)


@pytest.mark.parametrize("name", ["npp.tif.aux.xml", "npp.prj", "npp.tfw", "npp.tif.vat.dbf"])
def test_a_sidecar_that_appears_or_disappears_is_seen(tmp_path, out, name):
    recipe = carbon_recipe(tmp_path, npp={"path": as_geotiff(tmp_path, 400)[0], "units": "g/m2"})
    gep.run(recipe, out)
    (tmp_path / name).write_text("<PAMDataset/>")
    assert gep.run(recipe, out).reuse.kept_maps == ()
    (tmp_path / name).unlink()
    assert gep.run(recipe, out).reuse.kept_maps == ()


def test_a_change_between_the_samples_of_a_large_file_is_seen(tmp_path, out, monkeypatch):
    monkeypatch.setattr(fingerprints, "_SAMPLE_BYTES", 1)
    monkeypatch.setattr(fingerprints, "_SAMPLES", 2)
    monkeypatch.setattr(fingerprints, "_LARGE_FILE_BYTES", 2)
    values = np.full((10, 10), 400, "f4")
    recipe = carbon_recipe(
        tmp_path, npp={"path": write_raster(tmp_path / "npp.tif", values), "units": "g/m2"}
    )
    first = gep.run(recipe, out)
    values[5, 5] = 500
    with keeping_size_and_time(tmp_path / "npp.tif"):
        write_raster(tmp_path / "npp.tif", values)
    again = gep.run(recipe, out)
    assert again.total() - first.total() == pytest.approx(100 * CO2_PER_HECTARE * 60, rel=1e-3)
    assert (
        first.manifest["inputs"][-1]["sha256_of_samples"] == again.manifest["inputs"][-1]["sha256_of_samples"]
    )


@pytest.mark.parametrize("is_interrupted", [False, True])
def test_nothing_is_kept_from_a_file_that_changes_during_the_run(recipe, tmp_path, out, is_interrupted):
    path = tmp_path / "npp.tif"
    original = path.read_bytes()
    other = Path(write_layer(tmp_path, "npp", 99)["path"]).read_bytes()
    path.write_bytes(original)
    run = Job.run
    tiles = []

    def change_and_run(job, tile):
        tiles.append(tile)
        if len(tiles) == 1:
            with path.open("r+b") as file:
                file.write(other)
        if len(tiles) == 6 and is_interrupted:
            raise KeyboardInterrupt
        return run(job, tile)

    with pytest.MonkeyPatch.context() as patch, contextlib.suppress(KeyboardInterrupt):
        patch.setattr(Job, "run", change_and_run)
        account = gep.run(recipe, out, chunk=CHUNK, workers=1)
        assert "changed_during_run" in [notice["code"] for notice in account.manifest["notices"]]
    path.write_bytes(original)
    gep.run(recipe, out, chunk=CHUNK)
    assert_equals_clean_run(recipe, out)


@pytest.mark.parametrize("is_deleted", [False, True])
def test_a_map_that_the_user_edited_or_deleted_is_computed_again(recipe, out, is_deleted):
    gep.run(recipe, out, chunk=CHUNK)
    path = out / "maps/water_retention.tif"
    if is_deleted:
        path.unlink()
    else:
        values = read_map(path)
        with rasterio.open(path, "r+") as target:
            target.write(values * 2, 1)
    recipe["inputs"]["carbon_price"] = 80
    assert gep.run(recipe, out, chunk=CHUNK).reuse.computed_maps == ("water_retention", "gep")
    assert_equals_clean_run(recipe, out)


@pytest.mark.parametrize("damage", [lambda data: b"", lambda data: data[:-9], lambda data: bytes(len(data))])
def test_a_damaged_cache_is_computed_again(recipe, out, damage):
    gep.run(recipe, out, chunk=CHUNK)
    index = out / ".reuse/index"
    index.write_bytes(damage(index.read_bytes()))
    assert gep.run(recipe, out, chunk=CHUNK).reuse.kept_sums == 0
    assert gep.run(recipe, out, chunk=CHUNK).reuse.computed_sums == 0
    assert_equals_clean_run(recipe, out)


def test_a_method_that_reads_a_file_is_computed_in_every_run(recipe, tmp_path, out, restored_declarations):  # noqa: F811
    table = str(tmp_path / "share.txt")

    @gep.method(output="nep", name="from_file")
    def from_file(*, npp):
        return npp * np.loadtxt(table)

    recipe["methods"] = {"nep": "from_file"}
    for share in ("0.2", "0.3"):
        Path(table).write_text(share)
        reuse = gep.run(recipe, out, chunk=CHUNK).reuse
    assert reuse.never_kept == ("nep",)
    assert reuse.kept_maps == ("soil_retention", "water_retention")
    assert_equals_clean_run(recipe, out)


# A series.


def test_a_series_with_a_new_price_or_language_computes_no_quantity_and_no_trend(recipe, tmp_path, out, work):
    years = range(2017, 2022)
    for year in years:
        Path(write_layer(tmp_path, "npp", year)["path"]).replace(tmp_path / f"npp_{year}.tif")
    recipe["inputs"]["npp"]["path"] = str(tmp_path / "npp_{year}.tif")
    recipe["inputs"]["carbon_price"] = {"by_ecosystem": {"forest": 70, "default": 50}, "year": 2021}
    recipe["price_index"] = {str(year): 100 + year - 2017 for year in years}
    recipe["output"]["maps"] = ["carbon_sequestration"]
    gep.series(recipe, years, out)
    work["tiles"].clear()
    recipe["language"] = "zh"
    recipe["inputs"]["reservoir_cost"] = 9
    again = gep.series(recipe, years, out)
    assert not work["tiles"]
    assert "carbon_sequestration_trend" in again.reuse.kept_maps
    assert again.table.equals(gep.series(recipe, years).table)

    work["tiles"].append("from here on, the samples of the checks are recorded too")
    work["read"].clear()
    unchanged = gep.series(recipe, years, out)
    assert not work["read"]
    assert unchanged.notices == again.notices
    assert gep.series(recipe, years, out, fresh=True).reuse.kept_sums == 0


def test_a_run_that_reuses_everything_leaves_no_input_open(tmp_path):
    """Windows locks an open file, so the user could not replace it."""
    recipe = carbon_recipe(tmp_path)
    for _ in range(2):
        gep.run(recipe, tmp_path / "out")
        assert not [file for file in psutil.Process().open_files() if file.path.startswith(str(tmp_path))]


def test_a_series_keeps_no_input_of_a_waiting_year_open(tmp_path, monkeypatch):
    """An open layer holds its decoded blocks, so memory would grow with the number of years."""
    recipe = carbon_recipe(tmp_path, npp={"path": str(tmp_path / "npp_{year}.tif"), "units": "g/m2"})
    for year in (2020, 2021):
        write_raster(tmp_path / f"npp_{year}.tif", np.full((10, 10), year - 1500, "f4"))
    open_names = []
    run = Job.run

    def record_open_files(job, tile):
        open_names.append({Path(file.path).name for file in psutil.Process().open_files()})
        return run(job, tile)

    monkeypatch.setattr(Job, "run", record_open_files)
    gep.series(recipe, [2020, 2021])
    assert "npp_2021.tif" not in open_names[0]
