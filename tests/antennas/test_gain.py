"""Gain in each direction, through the whole engine."""

import numpy as np
import pytest

import covmap
from tests.antennas.files import msi, off_axis
from tests.scenes import at, centres, shared, site, study


def gain_db(bearing_deg, down_deg, **keys):
    """Towards receivers 100 m out from a 300 m mast, at the heights that give these angles."""
    bearing, down = np.radians(np.broadcast_arrays(np.atleast_1d(bearing_deg), down_deg))
    places = zip(100 * np.sin(bearing), 100 * np.cos(bearing), strict=True)
    scene = study(site(height_m=300, **keys), model="free-space")
    return at(scene, *places, height_m=300 - 100 * np.tan(down))["antenna_gain_db"].to_numpy()


@pytest.fixture(params=["file", "parametric"])
def omni(request, tmp_path):
    """Alike all round, and 10° high."""
    if request.param == "file":
        return {"antenna": msi(tmp_path / "omni.msi")}
    return {"beamwidth_deg": 360, "vertical_beamwidth_deg": 10}


@pytest.mark.interpreted
def test_mechanical_tilt_is_a_rotation(omni):
    keys = omni | {"azimuth_deg": 90, "tilt_deg": 10}
    np.testing.assert_allclose(gain_db([90, 270, 0, 180], [10, -10, 0, 0], **keys), 0, atol=0.01)
    np.testing.assert_allclose(gain_db([90, 270], 0, **keys), -12, atol=0.01)  # 12 (10/10)²


def test_electrical_tilt_lowers_the_beam_all_round(omni):
    keys = omni | {"azimuth_deg": 90, "electrical_tilt_deg": 10}
    np.testing.assert_allclose(gain_db([0, 90, 180, 270], 10, **keys), 0, atol=0.01)
    np.testing.assert_allclose(gain_db([0, 90, 180, 270], 5, **keys), -3, atol=0.01)


def test_a_30_m_mast_tilted_10_degrees_peaks_162_m_out(omni):
    out_m = np.arange(100, 250)
    found = at(study(site(azimuth_deg=0, tilt_deg=10, **omni)), *((0, y) for y in out_m))
    assert out_m[found["antenna_gain_db"].argmax()] == 162  # 28.5 / tan 10°


def test_a_notch_at_40_degrees_lies_on_bearing_30_at_azimuth_350(tmp_path):
    notched = msi(tmp_path / "notch.msi", horizontal=lambda a: 25 * (a == 40))
    found_db = gain_db(np.arange(360), 0, antenna=notched, azimuth_deg=350)
    assert found_db.argmin() == 30
    assert found_db[30] == pytest.approx(-25, abs=0.01)


def test_electrical_tilt_replaces_that_of_the_file(tmp_path):
    tilted = msi(tmp_path / "4t.msi", vertical=lambda a: np.minimum(12 * (off_axis(a - 4) / 10) ** 2, 30))
    for stated_deg, peak_deg in ((None, 4), (0, 4), (4, 4), (7, 7)):
        assert gain_db(0, range(12), antenna=tilted, electrical_tilt_deg=stated_deg).argmax() == peak_deg


@pytest.mark.parametrize("name", ["80010664_0821_x_co_m45_02t", "AMB4520R8v06_1845_M45_04T_y1", "aw3939_3600_T0"])
def test_a_vendors_pattern_follows_its_cuts(name):
    path = shared(f"data/antennas/{name}.msi")
    rows = [line.split()[1] for line in path.read_text().splitlines() if line[0].isdigit()]
    horizontal_db, vertical_db = np.array(rows, float).reshape(2, 360)
    keys, down_deg = {"antenna": path, "azimuth_deg": 0}, np.arange(-60, 61)
    np.testing.assert_allclose(gain_db(np.arange(360), 0, **keys), -horizontal_db - vertical_db[0], atol=0.02)
    np.testing.assert_allclose(gain_db(horizontal_db.argmin(), down_deg, **keys), -vertical_db[down_deg], atol=0.02)


def test_behind_the_antenna_the_back_half_of_the_vertical_cut_counts(tmp_path):
    # The back lobe is 20 dB down at the horizon. 30° below it, the file says 26 dB; ahead, 15 dB.
    path = msi(
        tmp_path / "back.msi",
        horizontal=lambda a: off_axis(a) / 9,
        vertical=lambda a: np.interp(a, [0, 30, 90, 150, 180, 270, 360], [0, 15, 40, 26, 20, 40, 0]),
    )
    np.testing.assert_allclose(gain_db([0, 180, 180], [30, 0, 30], antenna=path), [-15, -20, -26], atol=0.01)


def test_side_lobes_do_not_add_past_the_deepest_cut(tmp_path):
    path = msi(tmp_path / "deep.msi", horizontal=lambda a: np.minimum(off_axis(a) / 2, 25))
    assert gain_db(80, 40, antenna=path) == pytest.approx(-30, abs=0.01)  # not 25 + 30


def test_a_splat_pair_brings_its_rotation_and_its_mechanical_tilt(tmp_path):
    (tmp_path / "a.az").write_text("90\n0 1\n90 0.5\n180 1\n270 1\n")
    (tmp_path / "a.el").write_text("5 270\n-10 0.1\n0 1\n10 0.1\n90 0.1\n")
    found_db = gain_db([180, 0, 270, 90, 270], [0, 0, 5, -5, 0], antenna=tmp_path / "a.az")
    np.testing.assert_allclose(found_db, [-6.02, 0, 0, 0, -10], atol=0.01)


def test_the_map_equals_the_points_and_has_no_hole_under_the_mast(tmp_path):
    path = msi(tmp_path / "a.msi", horizontal=lambda a: off_axis(a) / 9)
    scene = study(site(x=1, y=1, antenna=path, azimuth_deg=70, tilt_deg=4), bounds=(-30, -30, 32, 32))
    result = covmap.run(scene)
    found = at(scene, *zip(*(each.ravel() for each in centres(result)), strict=True))
    assert np.isfinite(result["rx_power"]).all()
    np.testing.assert_allclose(result["rx_power"].ravel(), found["rx_power_dbm"], atol=0.01)
