"""Promise 3: chunk size and worker count change nothing."""

import tomllib

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gep_raster as gep
from benchmarks import stack
from tests.stacks import read_map

GRIDS = [[], ["grid.resolution=70"], ["grid.crs='EPSG:4326'"]]
MAPS = [
    "soil_retention",
    "sand_fixation",
    "water_retention",
    "gep",
    "slope_length",
    "monthly_vegetation_factor",
]


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = stack.make(tmp_path_factory.mktemp("stack"), 170, one_grid=False)
    text = (folder / "recipe.toml").read_text(encoding="utf-8").replace("slope_length = 60\n", "")
    assert "slope_length" not in tomllib.loads(text)["inputs"]
    (folder / "recipe.toml").write_text(text, encoding="utf-8")

    def run(grid, **resources):
        overrides = [*grid, f"output.maps={MAPS}", "output.reports=false"]
        account = gep.run(folder / "recipe.toml", folder / "out", overrides=overrides, **resources)
        return account, {name: read_map(folder / "out" / "maps" / f"{name}.tif") for name in MAPS}

    return run, [run(grid, workers=1) for grid in GRIDS]


@settings(max_examples=9)
@given(chunk=st.integers(10, 160), workers=st.integers(1, 5), grid=st.integers(0, 2))
def test_chunk_size_and_worker_count_change_nothing(runs, chunk, workers, grid):
    run, references = runs
    (expected, expected_maps), (account, maps) = (
        references[grid],
        run(GRIDS[grid], chunk=chunk, workers=workers),
    )
    for name in MAPS:
        np.testing.assert_array_equal(maps[name], expected_maps[name], name)
    for table in ("table", "statistics", "extent"):
        pd.testing.assert_frame_equal(getattr(account, table), getattr(expected, table), rtol=1e-9, atol=1e-9)


def test_months_in_strips_give_what_whole_tiles_do(runs):
    run, _ = runs
    (_, whole), (_, in_strips) = (run(["grid.resolution=9"], chunk=chunk) for chunk in (256, 768))
    assert min(whole["sand_fixation"].shape[-2:]) > 256
    for name in MAPS:
        np.testing.assert_array_equal(in_strips[name], whole[name], name)
