"""`compare`: its figures by hand, its bins, and what it drops or refuses."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest

import covmap
from covmap import CovmapWarning, InputError
from tests.scenes import cli, site, study, town, write_study

# Free space at 1000 MHz loses 32.448 dB in the first metre, so these sites give -40 dBm at 100 m.
LEVEL = {"height_m": 1.5, "frequency_mhz": 1000, "eirp_dbm": 32.4478}
SITES = site(**LEVEL), site(id="<b>B", y=1000, **LEVEL)
LOG = pd.DataFrame(
    {
        "site": ["A", "A", "<b>B", "<b>B"],
        "x": [100, 1000, 100, 1000],
        "y": [0, 0, 1000, 1000],
        "measured_dbm": [-41, -63, -45, -67],  # errors of 1, 3, 5 and 7 dB
    }
)


def open_ground(**keys):
    return study(*SITES, **{"model": "free-space"} | keys)


def test_the_figures_match_hand_arithmetic():
    scores = covmap.compare(open_ground(), LOG).scores.set_index(["by", "group"]).drop(columns="model")
    expected = [4, 4, 5**0.5, 21**0.5, 440 / (400 * 500) ** 0.5, 1]
    np.testing.assert_allclose(scores.loc["all", "all"], expected, atol=1e-3)
    assert scores["bias_db"].round(2).to_dict() == {
        **{("all", "all"): 4, ("site", "A"): 2, ("site", "<b>B"): 6},
        **{("distance", "100-200 m"): 3, ("distance", "1000-2000 m"): 5, ("sight", "line of sight"): 4},
    }


def test_points_are_grouped_by_sight():
    log = pd.DataFrame({"x": [-50, 50, 25], "y": 0, "measured_dbm": -60})
    found = covmap.compare(study(site(**LEVEL), buildings=town(((20, -9, 30, 9), 9)), model="free-space"), log)
    assert found.residuals["sight"].tolist() == ["line of sight", "indoors", "blocked"]


def test_a_wait_at_the_lights_counts_once():
    waiting = pd.DataFrame({"site": "A", "x": 100.0, "y": 0, "measured_dbm": np.tile([-40, -42], 50)})
    log = pd.concat([LOG, waiting])
    found = covmap.compare(open_ground(), log)
    assert found.residuals["samples"].tolist() == [1, 1, 101, 1]
    assert found.overall["bias_db"].item() == pytest.approx(4, abs=1e-3)
    assert covmap.compare(open_ground(), log, bin_m=0).overall["points"].item() == 104


def test_models_are_ranked_by_what_an_offset_cannot_mend():
    x_m = np.array([100, 300, 1000])
    log = pd.DataFrame({"site": "A", "x": x_m, "y": 0, "measured_dbm": -30 * np.log10(x_m / 100) - 40})
    found = covmap.compare(open_ground(), log, models=["free-space", "{name: one-slope, n: 3}"])
    assert found.overall.index.tolist() == ["one-slope (n=3)", "free-space"]
    assert len(covmap.compare(open_ground(), log, models="free-space, plane-earth").overall) == 2
    np.testing.assert_allclose(found.residuals["residual_db"], -20, atol=1e-3)
    np.testing.assert_allclose(found.residuals["residual_free_space_db"], [0, 4.771, 10], atol=1e-3)


def test_rsrp_is_set_against_one_subcarrier():
    log = LOG.assign(measured_dbm=LOG["measured_dbm"] - 30.792)
    lte = open_ground(network="lte", receiver={"bandwidth_mhz": 20})
    found = covmap.compare(lte, log.rename(columns={"measured_dbm": "RSRP (dBm)"}))
    assert found.overall["bias_db"].item() == pytest.approx(4, abs=1e-3)
    as_it_is = covmap.compare(
        open_ground(), LOG.rename(columns={"measured_dbm": "rsrp_dbm"}), columns={"measured_dbm": "rsrp_dbm"}
    )
    assert as_it_is.overall["bias_db"].item() == pytest.approx(4, abs=1e-3)
    with pytest.warns(CovmapWarning, match="35 dB below.*name the column rsrp_dbm"):
        covmap.compare(lte, log)


def test_the_command_writes_and_says_what_it_dropped(tmp_path):
    path = write_study(tmp_path / "s.yaml", sites=[each | {"radius_m": 2000} for each in SITES], model="free-space")
    junk = "A;5;5;\nA;5;5;-999\nA;5;5;2147483647\nA;;;-80\nA;5;5;error\nA;3000;0;-80\n"
    (log := tmp_path / "log.csv").write_text(
        LOG.rename(columns={"measured_dbm": "RxLev"}).to_csv(sep=";", index=False) + junk
    )
    command = "compare", path, log, "--out", tmp_path / "out", "--column", "measured_dbm=RxLev"
    said = " ".join(cli(*command).stdout.split())
    for words in ("4 of 10 rows", "1 with no level", "2 with an impossible level", "1 with no position", "'error'"):
        assert words in said
    assert "1 where the model has no value" in said
    assert gpd.read_file(tmp_path / "out" / "residuals.gpkg")["residual_db"].tolist() == [5, 7, 1, 3]
    assert pd.read_csv(tmp_path / "out" / "scores.csv")["rmse_db"][0] == 4.583
    page = (tmp_path / "out" / "comparison.html").read_text("utf-8")
    assert page.count("data:image/png") == 2 and "&lt;b&gt;B" in page and "<b>B" not in page
    again = cli(*command)
    assert again.exit_code == 2 and "--overwrite" in again.stderr


@pytest.mark.parametrize(
    ("log", "options", "words"),
    [
        (LOG.assign(measured_dbm=120), {}, "looks like path loss"),
        (LOG.assign(site="Z"), {}, "row 1: unknown site 'Z'"),
        (LOG.rename(columns={"measured_dbm": "level"}), {}, "no column measured_dbm.*level"),
        (LOG.rename(columns={"measured_dbm": "rsrp_dbm"}), {}, "needs network.technology"),
        (LOG.assign(measured_dbm=np.nan), {}, "too few points: 0 usable.*4 with no level"),
        (LOG.iloc[:0], {}, "too few points"),
        (LOG.assign(x=["1", "2", "east", "4"]), {}, "row 3: x must be a number"),
        (LOG, {"models": ["hatta"]}, "Did you mean 'hata'"),
        (LOG, {"bin_m": -1}, "--bin-m"),
    ],
)
def test_bad_input_is_named(log, options, words):
    with pytest.raises(InputError, match=words):
        covmap.compare(open_ground(), log, **options)
