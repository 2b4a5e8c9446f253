"""Interference, several servers, presets and the uplink, against Friis's formula worked in float64."""

import json

import numpy as np
import pytest
import rasterio
from scipy.stats import norm

import covmap
from covmap.layers import LAYERS
from covmap.runs import mapping
from tests.scenes import at, cli, site, study, write_study

X_M, Y_M = np.meshgrid(np.arange(-950, 1000, 100), np.arange(950, -1000, -100))
NOISE_DBM = -173.975 + 70 + 7  # in 10 MHz


def cell(name, x, y=0, **keys):
    return site(**{"id": name, "x": x, "y": y, "height_m": 1.5, "eirp_dbm": 10, "bandwidth_mhz": 10} | keys)


def mapped(*sites, out=None, **keys):
    keys = {"model": "free-space", "bounds": (-1000, -1000, 1000, 1000), "resolution_m": 100, "outputs": []} | keys
    return covmap.run(study(*sites, **{"layers": "all"} | keys), out)


def friis_dbm(row):
    distance_m = np.hypot(X_M - row["x"], Y_M - row["y"])
    return row["eirp_dbm"] - 20 * np.log10(4 * np.pi * distance_m * row["frequency_mhz"] / 299.792458)


def mw(level_dbm):
    return 10 ** (level_dbm / 10)


def db(ratio):
    return 10 * np.log10(ratio)


def close(found, expected, atol=0.01):
    np.testing.assert_allclose(found, np.broadcast_to(expected, found.shape), atol=atol)


def scattered(count, step_mhz=0):
    places = np.random.default_rng(5).uniform(-900, 900, (count, 2)).round(1)
    return [cell(f"S{k}", x, y, frequency_mhz=1800 + k * step_mhz) for k, (x, y) in enumerate(places.tolist())]


def test_the_layers_of_a_co_channel_network():
    sites = scattered(7)
    result, levels_dbm = mapped(*sites, receiver={"threshold_dbm": -80}), np.array([*map(friis_dbm, sites)])
    ranked_dbm = np.sort(levels_dbm, axis=0)
    sinr = mw(ranked_dbm[-1]) / (mw(ranked_dbm[:-1]).sum(axis=0) + mw(NOISE_DBM))
    close(result["sinr"], db(sinr))
    close(result["throughput"], 10 * np.log2(1 + sinr))
    close(result["server_count"], (levels_dbm >= -80).sum(axis=0))
    close(result["second_server"], np.argsort(levels_dbm, axis=0)[-2] + 1)
    close(result["server_margin"], ranked_dbm[-1] - ranked_dbm[-2])
    close(result["joint_outage"], norm.cdf((-80 - levels_dbm) / 8).prod(axis=0), 1e-4)


@pytest.mark.parametrize(
    ("keys", "share"),
    [
        ({"frequency_mhz": 1810}, 0),
        ({"frequency_mhz": 1805}, 0.5),
        ({"bandwidth_mhz": 40}, 0.25),
        ({"bandwidth_mhz": 2}, 1),
        ({"load": 0.3}, 0.3),
    ],
)
def test_an_interferer_counts_by_its_overlap_and_load(keys, share):
    own, other = cell("a", -500, eirp_dbm=60), cell("b", 1500, eirp_dbm=30, **keys)
    close(mapped(own, other)["sinr"], friis_dbm(own) - db(share * mw(friis_dbm(other)) + mw(NOISE_DBM)))


def test_a_weak_interferer_is_not_lost_beside_a_strong_server():
    sites = cell("a", 0, eirp_dbm=10), cell("b", 0, eirp_dbm=150), cell("c", 0, eirp_dbm=60)
    close(mapped(*sites)["sinr"][5:15, 5:15], 90)


@pytest.mark.parametrize("count", [6, 30])
def test_staggered_channels_whether_few_or_many(count):
    sites = scattered(count, step_mhz=2.5)
    levels_dbm = np.array([*map(friis_dbm, sites)])
    apart = abs(np.arange(count)[:, None, None] - levels_dbm.argmax(axis=0))
    shares = np.where(apart == 0, 0, np.maximum(1 - apart / 4, 0))
    close(mapped(*sites)["sinr"], levels_dbm.max(axis=0) - db((shares * mw(levels_dbm)).sum(axis=0) + mw(NOISE_DBM)))


def test_where_nothing_serves():
    result = mapped(cell("a", 0, radius_m=300), network="lora")
    far = np.hypot(X_M, Y_M) > 300
    expected = {"sinr": np.nan, "throughput": 0, "server_count": 0, "joint_outage": 1, "sinr_outage": 1}
    for name, value in (expected | {"spreading_factor": 0, "uplink_limited": 255}).items():
        close(result[name][far], value)
    assert np.isnan(result["server_margin"]).all() and not result["second_server"].any()


def test_sectors_at_one_place_fade_together():
    twins = mapped(cell("a", 0), cell("b", 0, eirp_dbm=7, height_m=1.6), receiver={"threshold_dbm": -85})
    close(twins["joint_outage"], norm.cdf((-85 - friis_dbm(cell("a", 0))) / 8), 1e-4)
    for min_db, outage in ((2.9, 0), (3.1, 1)):  # they are always 3 dB apart
        loud = cell("a", 0, eirp_dbm=90), cell("b", 0, eirp_dbm=87)
        close(mapped(*loud, network={"sinr_threshold_db": min_db})["sinr_outage"], outage, 1e-4)


@pytest.mark.parametrize(("count", "atol"), [(1, 0.005), (2, 0.005), (7, 0.12)])
def test_sinr_outage_against_drawn_fades(count, atol):
    sites = scattered(count)
    found = mapped(*sites, network={"sinr_threshold_db": 0})["sinr_outage"][::5, ::5]
    levels_dbm = np.sort([friis_dbm(each)[::5, ::5] for each in sites], axis=0)
    powers_mw = mw(levels_dbm + np.random.default_rng(1).normal(0, 8, (100_000, count, 1, 1)))
    close(found, np.mean(powers_mw[:, -1] < powers_mw[:, :-1].sum(axis=1) + mw(NOISE_DBM), axis=0), atol)


def test_a_cell_offset_moves_the_border_and_not_the_level():
    a, b = cell("a", -500), cell("b", 500, cell_offset_db=6)
    result, b_serves = mapped(a, b), friis_dbm(b) + 6 > friis_dbm(a)
    own_dbm, other_dbm = np.where(b_serves, [friis_dbm(b), friis_dbm(a)], [friis_dbm(a), friis_dbm(b)])
    close(result["best_server"], 1 + b_serves)
    close(result["rx_power"], own_dbm)
    close(result["sinr"], own_dbm - db(mw(other_dbm) + mw(NOISE_DBM)))
    close(result["server_margin"], abs(friis_dbm(b) + 6 - friis_dbm(a)))


@pytest.mark.parametrize(
    ("technology", "keys", "apart_db", "ceiling_mbps"),
    [
        ("lte", {"bandwidth_mhz": 20}, 30.79, 18 * 4.4),
        ("lte", {"bandwidth_mhz": 1.4}, 18.57, 1.08 * 4.4),
        ("nr", {"bandwidth_mhz": 100, "frequency_mhz": 3500}, 35.15, 98.28 * 5.9803),
    ],
)
def test_rsrp_is_the_power_of_one_subcarrier(technology, keys, apart_db, ceiling_mbps):
    row = cell("a", 0, eirp_dbm=60, **keys)
    result = mapped(row, network={"technology": technology, "rsrp_threshold_dbm": -65})
    close(result["rsrp"], friis_dbm(row) - apart_db)
    close(result["coverage"], result["rsrp"] >= -65)
    close(result["rsrq"], -10.79)
    close(result["throughput"], ceiling_mbps)


def test_lte_chooses_by_rsrp_and_an_equal_neighbour_costs_3_db_of_rsrq():
    wide, narrow = cell("a", 0, bandwidth_mhz=20, eirp_dbm=62), cell("b", 0, bandwidth_mhz=10, eirp_dbm=60)
    close(mapped(wide, narrow, network="lte")["best_server"], 2)
    close(mapped(narrow, narrow | {"id": "c"}, network="lte")["rsrq"], -13.80)


def test_the_uplink_shares_the_path_and_the_antenna():
    row = cell("a", 0, eirp_dbm=None, power_dbm=43, gain_dbi=17, feeder_loss_db=2)
    for min_dbm, limited in ((-119, 1), (-121, 0)):  # the handset is 20 dB weaker than the site
        result = mapped(row, network={"uplink": {"power_dbm": 23, "threshold_dbm": min_dbm}})
        close(result["uplink_power"], friis_dbm(cell("a", 0, eirp_dbm=23 + 17 - 2)))
        close(result["uplink_limited"], limited)


def test_lora_takes_the_gateway_that_hears_best():
    keys = {"frequency_mhz": 868, "bandwidth_mhz": None}
    gateways = cell("a", -700, eirp_dbm=27, noise_figure_db=9, **keys), cell("b", 700, **keys)
    result = mapped(*gateways, network={"technology": "lora", "uplink": {"power_dbm": -48}})
    snr_db = np.array(
        [friis_dbm(row | {"eirp_dbm": -48}) + 123.006 - nf for row, nf in zip(gateways, (9, 6), strict=True)]
    )
    factor = np.maximum(7 + np.ceil((-7.5 - snr_db.max(axis=0)) / 2.5), 7)
    close(result["spreading_factor"], np.where(factor > 12, 0, factor))
    close(result["gateway_count"], (snr_db >= -20).sum(axis=0))
    assert set(result["spreading_factor"].ravel()) == {0, 7, 8, 9, 10, 11, 12}


def test_bands_for_each_carrier_and_site(tmp_path):
    a, b, low = cell("a", -500), cell("b", 520), cell("c", 0, frequency_mhz=800)
    network = {"carriers": {800: {"threshold_dbm": -70}}, "per_carrier": "coverage", "per_site": "sinr"}
    result = mapped(a, b, low, out=tmp_path, layers=["rx_power"], network=network, receiver={"threshold_dbm": -80})
    with rasterio.open(tmp_path / "coverage.tif") as file:
        assert file.descriptions == ("all sites", "carrier 800", "carrier 1800")
    covered = friis_dbm(low) >= -70, np.maximum(friis_dbm(a), friis_dbm(b)) >= -80
    close(result["coverage"][1:], covered)
    assert [each["covered_share"] for each in result.summary["carriers"]] == [each.mean() for each in covered]
    close(result["sinr"][1], friis_dbm(a) - db(mw(friis_dbm(b)) + mw(NOISE_DBM)))
    close(result["sinr"][3], friis_dbm(low) - NOISE_DBM)
    assert result["rx_power"].ndim == 2


def test_pixels_do_not_depend_on_tiles_bounds_or_rows(monkeypatch):
    sites = [row | {"radius_m": 700} for row in scattered(9, 2.5)]
    sites += [row | {"id": f"{9 - k}", "radius_m": 200, "eirp_dbm": 13} for k, row in enumerate(sites)]
    for network in (None, "lte"):
        whole = mapped(*sites, resolution_m=10, network=network)
        again = covmap.run(covmap.Study(**json.loads(json.dumps(whole.summary["study"]))), threads=1)
        with monkeypatch.context() as patch:
            patch.setattr(mapping, "tile_side", lambda *_: 64)
            part = mapped(*sites[::-1], resolution_m=10, network=network, bounds=(130, -500, 1000, 470))
        for name in whole:
            np.testing.assert_array_equal(again[name], whole[name], err_msg=name)
            np.testing.assert_array_equal(part[name], whole[name][53:150, 113:], err_msg=name)


@pytest.mark.parametrize("technology", ["lte", "lora"])
def test_points_equal_the_map(technology):
    keys = {"model": "free-space", "bounds": (-1000, -1000, 1000, 1000), "resolution_m": 100, "layers": "all"}
    network = study(*scattered(5), network=technology, **keys)
    result, points = covmap.run(network), at(network, *zip(X_M.ravel(), Y_M.ravel(), strict=True))
    for name in ("sinr", "throughput", "sinr_outage", "server_count", "server_margin", "uplink_power"):
        close(points[LAYERS[name].quantity].to_numpy(float), result[name].ravel())
    assert points.second_server.tolist() == [f"S{code - 1}" for code in result["second_server"].ravel()]
    assert ("rsrp_dbm" in points, "spreading_factor" in points) == (technology == "lte", technology == "lora")


def test_a_point_that_names_its_site_still_hears_the_others():
    a, b = cell("a", -500), cell("b", 500)
    points = at(study(a, b, model="free-space", layers=["sinr"]), (X_M[0, 0], Y_M[0, 0]), site="b")
    close(points.sinr_db.to_numpy(), (friis_dbm(b) - db(mw(friis_dbm(a)) + mw(NOISE_DBM)))[0, 0])
    assert "sinr_db" not in at(study(a, b), (0, 0))


@pytest.mark.parametrize(
    ("keys", "threshold_dbm"),
    [
        ({"network": "Wi-Fi"}, -82),
        ({"network": "GSM", "receiver": {"snr_db": 3}}, -173.975 + 53.01 + 7 + 3),
        ({"network": "lte"}, -110 + 30.79),
    ],
)
def test_a_preset_sets_the_threshold_of_the_map_and_of_one_link(tmp_path, keys, threshold_dbm):
    row = cell("a", 0, bandwidth_mhz=None)
    close(mapped(row, layers=["margin"], **keys)["margin"], friis_dbm(row) - threshold_dbm)
    path = write_study(tmp_path / "study.yaml", sites=[row], model="free-space", **keys)
    said = " ".join(cli("explain", path, "--at", f"{X_M[9, 9]},{Y_M[9, 9]}").stdout.split())
    assert f"outage {norm.cdf((threshold_dbm - friis_dbm(row)[9, 9]) / 8):.3f}" in said


def test_a_threshold_that_may_have_been_meant_as_rsrp_is_queried():
    with pytest.warns(covmap.CovmapWarning, match="rsrp_threshold_dbm"):
        mapped(cell("a", 0), network="lte", receiver={"threshold_dbm": -110}, layers=["coverage"])


def test_all_layers_are_those_that_the_inputs_allow():
    layers = set(mapped(cell("a", 0, bandwidth_mhz=None)))
    assert "server_count" in layers and not layers & {"sinr", "throughput", "rsrp", "uplink_power"}


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"layers": ["sinr"]}, "sinr needs a bandwidth_mhz"),
        ({"layers": ["sinr"], "sites": [cell("a", 0), site(id="b")]}, "missing for b"),
        ({"layers": ["rsrp"], "network": "gsm"}, "lte or nr"),
        ({"layers": ["uplink_power"], "network": "gsm", "sites": [site(azimuth_deg=0)]}, "site_gain_dbi"),
        ({"network": "lte", "sites": [site(bandwidth_mhz=7)]}, "site 'A': lte with 15 kHz subcarriers has no channel"),
        ({"network": {"carriers": {180: {}}}}, "Did you mean '1800'"),
        ({"network": {"rsrp_threshold_dbm": -100}}, "needs network.technology"),
        ({"network": {"technology": "lte", "subcarrier_spacing_khz": 30}}, "needs technology: nr"),
        ({"network": {"technology": "nr", "rsrp_threshold_dbm": -99}, "receiver": {"snr_db": 3}}, "not both"),
        ({"network": {"per_site": ["snir"]}}, "Did you mean 'sinr'"),
    ],
)
def test_bad_keys(tmp_path, keys, said):
    done = cli("run", write_study(tmp_path / "study.yaml", **keys), "--out", tmp_path / "out")
    assert done.exit_code == 2 and said in " ".join(done.stderr.split())
