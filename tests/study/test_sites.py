import numpy as np
import pytest

import covmap
from covmap import InputError
from covmap.study.sites import read_sites
from tests.antennas.files import msi, off_axis
from tests.scenes import at, cli, shared, site, study, write_study

HEADER = "id,x,y,height_m,frequency_mhz"


def sites_of(sites):
    return read_sites(covmap.Study(sites=sites).sites, "study")


def from_text(tmp_path, text, **keys):
    (tmp_path / "sites.csv").write_text(text)
    return sites_of({"path": tmp_path / "sites.csv", **keys})


@pytest.mark.parametrize(
    ("keys", "eirp_dbm"),
    [
        ({"eirp_w": 20}, 43.01),
        ({"erp_dbm": 40}, 42.15),
        ({"erp_kw": 1}, 62.15),
        ({"power_dbm": 30, "gain_dbd": 10}, 42.15),
        ({"power_w": 20, "gain_dbi": 15, "feeder_loss_db": 3}, 55.01),
    ],
)
def test_each_way_to_give_power(keys, eirp_dbm):
    assert sites_of([site(eirp_dbm=None, **keys)])[0].radiated_dbm == pytest.approx(eirp_dbm, abs=0.005)


@pytest.mark.parametrize(
    ("columns", "cells"), [("power", "43"), ("power_dbm,gain", "43,15"), ("eirp_dbm,power_dbm", "58,43"), ("note", "x")]
)
def test_doubtful_power_is_refused_with_the_choices(tmp_path, columns, cells):
    with pytest.raises(InputError, match="one of eirp_dbm, eirp_w, erp_dbm or erp_w; or power_dbm"):
        from_text(tmp_path, f"{HEADER},{columns}\nA,0,0,30,900,{cells}")


def test_power_moves_the_level_and_not_the_loss():
    weak, strong = (at(study(site(eirp_dbm=level_dbm)), (80, 0)).iloc[0] for level_dbm in (50, 53))
    assert strong["rx_power_dbm"] - weak["rx_power_dbm"] == pytest.approx(3, abs=1e-4)
    assert strong["path_loss_db"] == weak["path_loss_db"]


def test_receiver_gain_equals_a_lower_threshold():
    keys = {"model": "free-space", "layers": ["coverage"]}
    receivers = {"gain_dbi": 3, "threshold_dbm": -22}, {"threshold_dbm": -25}
    first, second = (covmap.run(study(receiver=receiver, **keys))["coverage"] for receiver in receivers)
    assert 0.1 < first.mean() < 0.9
    np.testing.assert_array_equal(first, second)


def test_the_files_gain_serves_where_the_site_has_power_and_no_gain(tmp_path):
    path = msi(tmp_path / "a.msi", header="GAIN 10")
    powers = [{"power_dbm": 30}, {"power_dbm": 30, "gain_dbi": 0}, {"eirp_dbm": 30}]
    sites = sites_of([site(**{"id": k, "eirp_dbm": None, "antenna": path} | keys) for k, keys in enumerate(powers)])
    assert [each.radiated_dbm for each in sites] == pytest.approx([42.15, 30, 30])
    assert sites.files == [path]
    with pytest.raises(InputError, match="states no gain"):
        sites_of([site(eirp_dbm=None, power_dbm=30, antenna=msi(tmp_path / "b.msi", header=""))])


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"frequency_mhz": 1880}, None),
        ({"frequency_mhz": 900}, "band is 1800 MHz, but it is used at a frequency of 900 MHz"),
        ({"azimuth_deg": None}, "points north"),
        ({"electrical_tilt_deg": 4}, None),
        ({"electrical_tilt_deg": 8}, "own downtilt of 4° is replaced"),
        ({"beamwidth_deg": 90}, "in place of beamwidth_deg"),
    ],
)
def test_warnings_about_a_pattern(tmp_path, keys, said):
    path = msi(tmp_path / "a.msi", lambda a: off_axis(a) / 9, lambda a: off_axis(a - 4) / 5)
    warnings = sites_of([site(**{"antenna": path, "azimuth_deg": 0} | keys)]).warnings
    assert [said in warning for warning in warnings] == ([True] if said else [])


def test_a_pattern_starts_from_the_file_that_names_it(tmp_path):
    (tmp_path / "tables").mkdir()
    near, far = msi(tmp_path / "tables" / "a.msi"), msi(tmp_path / "a.msi")
    (tmp_path / "tables" / "s.csv").write_text(f"{HEADER},antenna\nA,0,0,9,1800,a.msi\nB,0,0,9,1800,\nC,0,0,9,1800,K7")
    table = {"path": "tables/s.csv", "defaults": {"eirp_w": 1, "antenna": "a.msi"}, "antennas": {"K7": "a.msi"}}
    for sites, expected in ((table, [near, far, far]), ([site(antenna="tables\\a.msi")], [near])):
        loaded = covmap.Study.load(write_study(tmp_path / "study.yaml", sites=sites))
        assert [each.antenna for each in read_sites(loaded.sites, "study")] == expected


@pytest.mark.parametrize(
    ("column", "cell", "said"),
    [
        *((name, "90", "Did you mean azimuth_deg") for name in ("azimut_deg", "Azimut", "bearing", "azimuth_rad")),
        ("tilt", "4", "Did you mean tilt_deg"),
        ("electrical", "4", "Did you mean electrical_tilt_deg"),
        ("antena", "panel.msi", "Did you mean antenna"),
        ("antenna", "pannel.msi", "Did you mean 'panel.msi'"),
    ],
)
def test_a_slip_never_gives_an_isotropic_site(tmp_path, column, cell, said):
    msi(tmp_path / "panel.msi")
    text = f"{HEADER},eirp_dbm,{column}\nA,0,0,30,900,50,{cell}"
    with pytest.raises(InputError, match=said):
        from_text(tmp_path, text)
    assert from_text(tmp_path, text, ignore=[column])[0].sector is None


def test_other_columns_are_let_by_with_a_warning(tmp_path):
    (warning,) = from_text(tmp_path, f"{HEADER},eirp_dbm,Cell,Address\nA,0,0,30,900,50,1,High St").warnings
    assert warning.endswith("not used: Cell, Address.")


def test_a_default_gives_way_to_any_form_of_the_rows_own_value():
    defaults = {"height_m": 30, "power_w": 1, "gain_dbi": 10}
    rows = [site(height_m=None, eirp_dbm=None), site(id="B", height_m=None, height_above_roof_m=3)]
    found = sites_of({"rows": rows, "defaults": defaults})
    assert [(each.height_m, each.radiated_dbm) for each in found] == [(30, 40), (None, 50)]
    with pytest.raises(InputError, match="defaults: unknown key 'azimut_deg'"):
        sites_of({"rows": [site()], "defaults": {"azimut_deg": 9}})


def test_every_fault_is_listed_by_row_at_once(tmp_path):
    rows = [f"S{k},{k},0,30,900,50" for k in range(200)]
    rows[50], rows[100], rows[150] = "S7,0,0,30,900,50", "S100,0,0,tall,900,50", "S150,0,0,30,5,900,50"
    (tmp_path / "sites.csv").write_text("\n".join([f"{HEADER},eirp_dbm", *rows]), "utf-8-sig")
    done = cli("run", write_study(tmp_path / "study.yaml", sites="sites.csv"), "--out", tmp_path / "out")
    assert (done.exit_code, done.stderr.count("Error:")) == (2, 3)
    for said in ("row 52: duplicate id 'S7', first used in row 9", "row 102 (site 'S100'): height_m", "row 152: has 7"):
        assert said in done.stderr
    assert not (tmp_path / "out").exists()


def published(name, **keys):
    return sites_of({"path": shared(f"data/site-tables/{name}"), **keys})


def test_the_swiss_table():
    columns = {"id": "Sector Name", "height_m": "Hight", "frequency_mhz": "Frequency", "tilt_deg": "MecaTilit"}
    antennas = {"K80010664": shared("data/antennas/80010664_0821_x_co_m45_02t.msi")}
    sites = published(
        "GE_0014C_Antennas.csv", columns=columns | {"electrical_uptilt_deg": "ElecTilt"}, antennas=antennas
    )
    first = next(each for each in sites if each.id == "1STK")
    assert (len(sites), first.x, first.azimuth_deg, first.electrical_tilt_deg, first.erp_w) == (9, -19, 279, 2, 800)


def test_the_brazilian_licence_export():
    columns = {"height_m": "altura", "frequency_mhz": "frequencia_inicial", "azimuth_deg": "azimute"}
    columns |= {"power_w": "potencia_transmissao", "gain_dbi": "ganho_antena"}
    keys = {"where": {"tecnologia": ["gsm", "WCDMA", "LTE"]}}
    sites = published("anatel_lavras.csv", columns=columns, **keys)
    assert (len(sites), sites[0].lon, sites[0].radiated_dbm) == (933, -45.004139, pytest.approx(62.02, abs=0.005))
    packed = published("anatel_lavras.csv", columns=columns | {"lat": "latitude_dms", "lon": "longitude_dms"}, **keys)
    np.testing.assert_allclose([(s.lon, s.lat) for s in packed], [(s.lon, s.lat) for s in sites], atol=1e-5)


def test_the_lora_gateways_keep_their_ids():
    defaults = {"frequency_mhz": 868, "eirp_dbm": 14}
    sites = published("bonn_lora_gateways.csv", columns={"height_m": "antenna_height"}, defaults=defaults)
    assert {"090e", "0172"} <= {each.id for each in sites}


def test_the_splat_site():
    (found,) = published("wnju-dt.qth", defaults={"frequency_mhz": 605, "erp_w": 650_000})
    assert (found.lon, found.lat, found.height_m) == pytest.approx((-74.246389, 40.802222, 98.5))
