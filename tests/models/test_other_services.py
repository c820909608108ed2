"""Each formula beyond the four headline services, against a published or hand-worked value."""

import numpy as np
import pytest
from scipy import ndimage

from gep_raster import models
from gep_raster.declarations.defaults import default_of

INCH = 25.4


def year(*first, rest=0.0):
    return np.array([*first, *[rest] * (365 - len(first))], float)


STORMS = year(49.9, 50, 120)
CROPLAND = {
    "unfertilised_carbon_rate": -0.1,
    "nitrogen_rate": 200,
    "straw_rate": 10,
    "straw_return_share": 0.5,
}
SNOW = {"snow_depth": 10, "snow_days": 100}
EVAPORATION = {"daily_water_evaporation": year(5, 7, 9, rest=1)}

# fmt: off
WORKED = [
    ("water_retention.supply", {"water_use": 100, "water_transfer": 20, "water_outflow": 500, "water_inflow": 300,
                                "runoff_coefficient": 0.25}, 230),
    ("storm_rain.sum", {"daily_precipitation": STORMS}, 170),
    ("storm_days.count", {"daily_precipitation": STORMS}, 2),
    ("storm_retention.balance", {"storm_rain": 170, "storm_runoff": 60}, 110),
    ("reservoir_storage.capacity", {"reservoir_capacity": 1e6}, 350_000),
    ("reservoir_storage.flows", {"reservoir_inflow": 9, "reservoir_outflow": 5}, 4),
    ("lake_storage.flows", {"lake_inflow": [9, 2], "lake_outflow": [5, 6]}, [4, 0]),
    # 10⁴ × e^a × 100^b × T: 137.55 × 180.30 × 3.19, and so on.
    ("lake_storage.eastern_plain", {"lake_area": 100}, 7.9114e8),
    ("lake_storage.mongolia_xinjiang", {"lake_area": 100}, 1e4 * 285.15 * 22.909 * 0.26),
    ("lake_storage.yunnan_guizhou", {"lake_area": 100}, 1e4 * 134.83 * 71.450 * 0.36),
    ("lake_storage.qinghai_tibet", {"lake_area": 100}, 1e4 * 762.04 * 22.699 * 0.14),
    ("lake_storage.northeast", {"lake_area": 100}, 1e4 * 332.95 * 53.951 * 0.98),
    ("lake_storage.liaoning", {"lake_area": 100}, 1e4 * 332.95 * 53.951),
    ("lake_storage.power_law", {"lake_area": 9, "lake_intercept": 0, "lake_exponent": 0.5, "lake_turnover": 2}, 6e4),
    ("marsh_storage.soil_and_ponding", {"marsh_soil_depth": 0.4, "bulk_density": 0.5, "marsh_saturated_water": 1.5,
                                        "marsh_natural_water": 0.5}, 0.5),
    ("nep.rate", {"carbon_rate": 2, "soil_carbon_share": 0.646}, 329.2),
    ("nep.cropland_soil", {"cropland_carbon_rate": 0.4}, 40),
    ("unfertilised_carbon_rate.soil_change", {"soil_carbon_change": -0.06, "bulk_density": 1.25,
                                              "topsoil_depth": 20}, -0.15),
    ("nitrogen_rate.fertiliser", {"nitrogen_fertiliser": 170, "compound_fertiliser": 100, "arable_area": 1000}, 200),
    ("straw_yield.grain", {"crop_yield": 50, "straw_ratio": 1.2}, 60),
    ("straw_rate.harvests", {"straw_yield": 60, "arable_area": 10}, 6),
    ("cropland_carbon_rate.northeast", CROPLAND, -0.1 + 0.24367 + 0.372785),
    ("cropland_carbon_rate.north", CROPLAND, -0.1 + 0.1073173 + 0.293985),
    ("cropland_carbon_rate.northwest", CROPLAND, -0.1 + 0.1259566 + 0.1008565),
    ("cropland_carbon_rate.south", CROPLAND, -0.1 + 0.04008 + 0.40529),
    # 5000 m³/ha at 122 g/m³ is 10 kmol of bicarbonate; half of it, as CO₂, is 220 kg.
    ("karst_carbon.dissolution", {"karst_share": 1, "karst_runoff": 500, "bicarbonate": 122}, 0.22),
    ("phytoplankton_carbon.productivity", {"marine_productivity": 300}, 4.015),
    ("phytoplankton_carbon.sea_area", {"marine_productivity": 300, "sea_area": 100}, 401.5),
    ("macroalgae_carbon.dry_weight", {"macroalgae_harvest": 100}, 163),
    ("oxygen_release.nep", {"carbon_sequestration": 11}, 8),
    ("oxygen_release.npp", {"npp": 400}, 9 * 1.19),
    ("cooling_days.count", {"daily_temperature": year(26, 27, 30)}, 2),
    ("humidifying_days.count", {"daily_relative_humidity": year(44, 45, rest=70)}, 1),
    ("cooling_evaporation.sum", {"daily_temperature": year(26, 27, 30), **EVAPORATION}, 16),
    ("humidifying_evaporation.sum", {"daily_relative_humidity": year(44, 45, rest=70), **EVAPORATION}, 5),
    ("cooling_evaporation.share", {"water_evaporation": 730, "cooling_days": 30}, 60),
    ("humidifying_evaporation.share", {"water_evaporation": 730, "humidifying_days": 10}, 20),
    # Garzê's forest: 666.68e8 CNY at 0.53 a kWh, on 31920.6 km².
    ("transpiration_energy.heat", {"transpiration_heat": 2837.27, "cooling_days": 15}, 666.68e8 / 0.53 / 31920.6e6),
    ("evaporation_energy.latent_heat", {"cooling_evaporation": 108, "humidifying_evaporation": 50}, 24.5 + 6),
    ("protected_shoreline.share", {"shoreline_length": 12, "protected_share": 0.25}, 3),
    ("species_factor.scores", {"threat_score": 7, "endemism_score": 3}, 2),
    ("biodiversity.weighted_area", {"habitat_share": 0.5, "species_factor": 3}, 1.5),
    ("biodiversity_price.shannon", {"shannon_index": [0.99, 1, 2.5, 3, 4, 5.99, 6]},
     [3e3, 5e3, 1e4, 2e4, 3e4, 4e4, 5e4]),
    ("visit_cost.travel_and_time", {"travel_cost": 300, "visit_hours": 8, "time_cost": 20}, 460),
    ("snow_days.sum", {"monthly_snow_cover": [1, 0.5, *[0] * 10]}, 45),
    ("snow_water_supply.balance", {"snowfall": 40, "snow_runoff": 12, "snow_evaporation": 8}, 20),
    ("snow_cooling.reflection", {"snow_reflection": 0.5, "snow_sunshine": 6, "snow_days": 100}, 300),
    ("co2_per_energy.coal", {"coal_per_energy": 0.03}, 0.11),
    ("soil_insulation.season", {"snow_covered_share": [1, 0.5], "snow_days": 100}, [29.09 * 2.4, 0]),
    ("soil_insulation.monthly", {"monthly_snow_cover": [1, 0.5, *[0] * 10]}, 29.09 * 0.744),
    ("cropland_moisture.depth", SNOW, 71.6),
    ("air_humidification.depth", SNOW, 2380),
]
# fmt: on


@pytest.mark.parametrize(("name", "inputs", "expected"), WORKED, ids=[case[0] for case in WORKED])
def test_a_formula_gives_the_value_worked_by_hand(name, inputs, expected):
    variable, method = name.split(".")
    assert getattr(getattr(models, variable), method)(**inputs) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(("number", "rain", "runoff"), [(90, 2, 1.09), (80, 4, 2.04), (70, 6, 2.81)])
def test_curve_number_runoff_is_that_of_tr55(number, rain, runoff):
    daily = models.storm_runoff.curve_number(daily_precipitation=year(rain * INCH, 49), curve_number=number)
    alike = models.storm_runoff.mean_storm(storm_rain=3 * rain * INCH, storm_days=3, curve_number=number)
    assert (daily / INCH, alike / 3 / INCH) == pytest.approx((runoff, runoff), abs=0.005)


def test_a_shore_is_protected_within_the_distance_and_no_further():
    cover = np.array([[1, 0, np.nan, 0, 0]])
    near = models.protected_share.nearby(
        protects_shore=cover, protection_distance=60, cell_width=30, cell_height=30
    )
    assert near.tolist() == [[1, 1, 1, 0, 0]]


def test_the_protected_cells_are_those_of_scipys_distance_transform():
    cover = (np.random.default_rng(0).random((60, 70)) < 0.01).astype(float)
    near = models.protected_share.nearby(
        protects_shore=cover, protection_distance=140, cell_width=23, cell_height=31
    )
    assert (near == (ndimage.distance_transform_edt(cover == 0, sampling=(31, 23)) <= 140)).all()


def test_a_cell_measures_the_distance_with_its_own_width():
    """Or in lon/lat its result would depend on the other rows of its tile."""
    cover, widths = np.array([[1.0, 0, 0, 0]] * 2), np.array([[19.0], [31.0]])
    near = models.protected_share.nearby(
        protects_shore=cover, protection_distance=60, cell_width=widths, cell_height=100
    )
    assert near.tolist() == [[1, 1, 1, 1], [1, 1, 0, 0]]


def test_liaoning_keeps_less_of_a_reservoir_for_floods():
    assert [default_of("flood_capacity_share", one).value for one in ("national", "liaoning")] == [0.35, 0.22]
