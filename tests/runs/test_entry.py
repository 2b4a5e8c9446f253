"""Each entry model on a 100 x 60 m block, whose south wall is 50 m from the mast."""

import geopandas as gpd
import numpy as np
import pytest
import shapely

import covmap
from covmap import models
from covmap.layers import Flag
from tests.scenes import ROOT, SAN_FRANCISCO, at, centres, site, study, town

BLOCK, SCREEN = ((-50, 50, 50, 110), 30), ((-200, 20, 200, 25), 40)
MAST, POINT = site(height_m=11.5), (30, 70)
OUTDOOR_DB = models.free_space(distance_m=np.sqrt(30**2 + 70**2 + 9.5**2), frequency_mhz=1800)
DOORS = gpd.GeoDataFrame(geometry=[shapely.LineString([(8, 50), (12, 50)]), shapely.Point(30, 110.5)])


def inside(indoor, *others, point=POINT, mast=MAST, **keys):
    return at(
        study(mast, **{"buildings": town(BLOCK, *others), "model": "free-space", "indoor": indoor} | keys), point
    ).iloc[0]


@pytest.mark.parametrize(
    ("name", "inputs"),
    [
        ("tr38901-o2i", {"indoor_depth_m": 20}),
        ("wall-entry", {}),
        ("p2109", {"elevation_deg": np.degrees(np.arctan2(10, np.hypot(30, 70)))}),
        ("okamoto", {"indoor_depth_m": 20}),
    ],
)
def test_models_that_add_to_the_outdoor_loss(name, inputs):
    expected_db = getattr(models, name.replace("-", "_"))(outdoor_loss_db=OUTDOOR_DB, frequency_mhz=1800, **inputs)
    assert inside(name).path_loss_db == pytest.approx(expected_db, abs=0.01)


def by_facade_db(entry_m, square_m, depth_m):
    return models.cost231_o2i_los(
        frequency_mhz=1800, s_m=np.linalg.norm([*entry_m, 10]), dperp_m=square_m, indoor_depth_m=depth_m
    )


@pytest.mark.parametrize("name", ["cost231-o2i-los", "cost231-o2i"])
def test_a_lit_facade_with_its_grazing_angle_or_else_the_street_level(name):
    assert inside(name).path_loss_db == pytest.approx(by_facade_db((30, 50), 50, 20), abs=0.01)
    shaded = inside(name, SCREEN)
    assert shaded.path_loss_db == pytest.approx(OUTDOOR_DB + 11 + 0.6 * 20, abs=0.01)
    assert shaded["flags"] == (Flag.no_line_of_sight if name.endswith("los") else 0)


def test_the_better_of_two_lit_facades():
    grazed_db, square_db = by_facade_db((330, 50), 50, 20), by_facade_db((250, 70), 250, 80)
    assert square_db < grazed_db - 2
    assert inside("cost231-o2i-los", mast=MAST | {"x": -300}).path_loss_db == pytest.approx(square_db, abs=0.01)


def test_only_the_lit_part_of_a_facade_lets_the_signal_in():
    shades_the_east = ((0, 20, 200, 25), 40)
    assert inside("cost231-o2i-los", shades_the_east).path_loss_db == pytest.approx(
        by_facade_db((0, 50), 50, np.hypot(30, 20)), abs=0.01
    )


def test_miura_takes_the_door_that_the_site_sees():
    slant_m = np.linalg.norm([10, 50, 10])
    angles = {"theta_deg": np.degrees(np.arccos(50 / slant_m)), "phi_deg": np.degrees(np.arctan2(20, 55))}
    outdoor_db = models.free_space(distance_m=slant_m, frequency_mhz=1800)
    expected_db = models.miura(outdoor_loss_db=outdoor_db, indoor_depth_m=np.hypot(20, 55), **angles)
    assert inside("miura", point=(30, 105), openings=DOORS).path_loss_db == pytest.approx(expected_db, abs=0.01)
    assert inside("miura", SCREEN, openings=DOORS)["flags"] == Flag.no_line_of_sight
    with pytest.raises(covmap.InputError, match="openings"):
        inside("miura")
    with pytest.raises(covmap.InputError, match="from the nearest outer wall"):
        inside("miura", openings=gpd.GeoDataFrame(geometry=[shapely.Point(0, 80)]))


def test_okamoto_measures_from_the_nearest_opening_and_gains_with_the_floor():
    scene = study(MAST, buildings=town(BLOCK), model="free-space", indoor="okamoto", openings=DOORS)
    expected_db = OUTDOOR_DB + 10 + 0.6 * (np.hypot(18, 20) - np.array([0, 9]))
    np.testing.assert_allclose(at(scene, POINT, POINT, floor=[0, 3]).path_loss_db, expected_db, atol=0.01)


@pytest.mark.parametrize(("mast_x_m", "others", "sides"), [(0, [], 1), (-400, [], 2), (0, [SCREEN], 0)])
def test_de_toledo_counts_the_lit_sides(mast_x_m, others, sides):
    link = {"distance_m": np.linalg.norm([30 - mast_x_m, 70, 10]), "frequency_mhz": 1800}
    expected_db = max(models.de_toledo(**link, area_m2=6000, sides=sides), models.free_space(**link))
    assert inside("de-toledo", *others, mast=MAST | {"x": mast_x_m}).path_loss_db == pytest.approx(
        expected_db, abs=0.01
    )


def test_de_jong_into_a_building_and_through_one():
    grazing_deg = np.degrees(np.arcsin(70 / np.linalg.norm([30, 70, 10])))
    into_db = models.de_jong(
        outdoor_loss_db=OUTDOOR_DB, indoor_depth_m=np.hypot(30, 70) * 2 / 7, grazing_deg=[grazing_deg]
    )
    assert inside("de-jong").path_loss_db == pytest.approx(into_db, abs=0.01)
    behind = {"point": (30, 40), "model": "cost-wi"}
    free_db = models.free_space(distance_m=np.linalg.norm([30, 40, 10]), frequency_mhz=1800)
    both_deg = [np.degrees(np.arcsin(40 / np.linalg.norm([30, 40, 10])))] * 2
    through_db = models.de_jong(outdoor_loss_db=free_db, indoor_depth_m=5 * 50 / 40, grazing_deg=both_deg)
    assert inside("de-jong", SCREEN, **behind).path_loss_db == pytest.approx(through_db, abs=0.01)
    assert inside({"name": "de-jong", "through": False}, SCREEN, **behind).path_loss_db > through_db + 10


def test_a_footprints_own_wall_loss_and_class():
    def own(indoor, **column):
        (key, value), buildings = *column.items(), town(BLOCK)
        return inside(indoor, buildings={"path": buildings.assign(mine=value), key: "mine"}).path_loss_db

    # TR 38.901's wall at 1.8 GHz is 30% glass of 2.36 dB and 70% concrete of 12.2 dB: 6.647 dB.
    for indoor, usual_db in (("auto", 6.647), ("cost231-o2i-nlos", 7)):
        added_db = own(indoor, wall_loss_field=15) - own(indoor, wall_loss_field=None)
        assert added_db == pytest.approx(15 - usual_db, abs=0.001)
    assert own("p2109", class_field="Efficient") == pytest.approx(
        inside({"name": "p2109", "building": "efficient"}).path_loss_db
    )
    with pytest.raises(covmap.InputError, match="Choose from: low, high"):
        own("tr38901-o2i", class_field="efficient")


@pytest.mark.parametrize("indoor", ["cost231-o2i", "de-toledo", "de-jong"])
def test_across_a_real_city_a_point_equals_the_map(indoor):
    keys = {"buildings": SAN_FRANCISCO / "buildings.gpkg", "terrain": SAN_FRANCISCO / "terrain.tif", "indoor": indoor}
    scene = study(site(x=551_951, y=4_183_843), bounds=(551_400, 4_183_600, 552_300, 4_184_300), crs=32610, **keys)
    result = covmap.run(scene)
    pixels = np.random.default_rng(6).choice(result["path_loss"].size, 400)
    seen = at(scene, *np.column_stack([axis.ravel()[pixels] for axis in centres(result)]))
    assert np.isfinite(result["path_loss"]).all()
    np.testing.assert_allclose(seen.path_loss_db, result["path_loss"].ravel()[pixels], atol=0.01)


def test_the_department_store_follows_its_reconstruction():
    along_m = np.arange(0, 229, 2.0)
    corners_m = [0, 38.7, 114.5, 153.2, 229]
    route = np.column_stack(
        [np.interp(along_m, corners_m, axis) for axis in ([13, 13, 88.8, 88.8, 13], [13, 51.7, 51.7, 13, 13])]
    )
    found_db = at(covmap.Study.load(ROOT / "configs" / "department-store.yaml"), *route).path_loss_db
    np.testing.assert_allclose(found_db, models.store(method="miura", s_m=along_m, frequency_mhz=8450), atol=0.3)
