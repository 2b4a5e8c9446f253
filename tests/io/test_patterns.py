import contextlib
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from covmap import InputError
from covmap.antennas.measured import MeasuredAntenna
from covmap.antennas.pattern import as_text
from covmap.io.patterns import nearest_in_band, read_patterns
from tests.antennas.files import msi, off_axis
from tests.io.damage import damaged
from tests.scenes import cli, shared

# One antenna in each format: 6 dB down to the right, 12 to the left, 20 behind, and its beam 4° below the horizon.
ROUND = {0: 0, 90: 6, 180: 20, 270: 12}
DOWN = {-90: 30, -6: 10, 4: 0, 14: 10, 90: 30}
MSI = "NAME a\nFREQUENCY 900\nGAIN 10\nHORIZONTAL 4\n0 0.0\n90 6.0\n180 20.0\n270 12.0\n" + (
    "VERTICAL 6\n4 0.0\n14 10.0\n90 30.0\n180 20.0\n270 30.0\n354 10.0\n"
)
ADF_CUTS = (
    "PATCUT:,AZ\nPOLARI:,V/H\n-90,-40\n90,-41\n"
    "PATCUT:,AZ ! the co-polar one\nPOLARI:,V/V\nNUPOIN:,4\n-90,-12,\n0,0,\n90,-6,\n180,-20,\n"
    "PATCUT:,EL\nPOLARI:,V/V\n-90,-30\n-14,-10\n-4,0\n6,-10\n90,-30\n"
)
ADF = f"MODNUM:,a\nGUNITS:,DBD/DBR\nMDGAIN:,10\nPATFRE:,900\n{ADF_CUTS}ENDFIL:,EOF\n"
LINEAR = re.sub(r"(?m)^(-?\d+),(-?\d+)", lambda m: f"{m[1]},{10 ** (int(m[2]) / 20):.6f}", ADF.replace("DBR", "LIN"))
AZ = "0\n" + "".join(f"{angle}\t{10 ** (-loss / 20):.6f}\n" for angle, loss in ROUND.items())
EL = "0 0\n" + "".join(f"{angle} {10 ** (-loss / 20):.6f}\n" for angle, loss in DOWN.items())


def ant(vertical_rows):
    round_db = np.interp(range(360), list(ROUND), list(ROUND.values()), period=360)
    down_db = np.interp(np.arange(vertical_rows) - 90, list(DOWN), list(DOWN.values()))
    return "\n".join(f"{-loss:.2f}" for loss in (*round_db, *down_db))


DIALECTS = {
    "plain.msi": MSI,
    "any-suffix.txt": MSI.lower().replace(" ", "\t").replace("\n", "\r\n\r\n"),
    "decimal-commas.pln": MSI.replace(".", ","),
    "comma-separated.msi": re.sub(r"(\d) ", r"\1,", MSI),
    "negative.msi": re.sub(r" (\d+\.0)", r" -\1", MSI),
    "no-name-key.msi": MSI.replace("NAME a", "742 215"),
    "relative.adf": ADF,
    "linear.adf": LINEAR,
    "v2.ant": ant(181).replace(".", ","),
    "v2-short.ant": ant(180),
    "v3.ant": ant(360),
    "pair.az": AZ,
}


def read(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    return read_patterns(tmp_path / name)


@pytest.mark.parametrize("name", DIALECTS)
def test_every_format_gives_the_same_antenna(tmp_path, name):
    (tmp_path / "pair.EL").write_text(EL)
    (pattern,) = read(tmp_path, name, DIALECTS[name])
    np.testing.assert_allclose(pattern.horizontal.at([0, 45, 90, 180, 270]), [0, 3, 6, 20, 12], atol=0.01)
    np.testing.assert_allclose(pattern.vertical.at([-6, 0, 4, 14]), [10, 4, 0, 10], atol=0.01)
    assert pattern.gain_dbi == (None if name.endswith(("ant", "az")) else pytest.approx(12.15))
    assert (pattern.tilt_deg, pattern.remarks) == (4, ())


@pytest.mark.parametrize(
    ("line", "gain_dbi"),
    [("GAIN 10", 12.15), ("GAIN 10 dBd", 12.15), ("Gain 10,5dBi", 10.5), ("GAIN (dBi) -2", -2), ("GAIN", None)],
)
def test_msi_gain_is_over_a_dipole_unless_it_says_otherwise(tmp_path, line, gain_dbi):
    assert read(tmp_path, "a.msi", MSI.replace("GAIN 10", line))[0].gain_dbi == pytest.approx(gain_dbi)


@pytest.mark.parametrize(("text", "band_mhz"), [("1710-1880 MHz", (1710, 1880)), ("2,4 GHz", (2400, 2400))])
def test_msi_bands(tmp_path, text, band_mhz):
    assert read(tmp_path, "a.msi", MSI.replace("900", text))[0].band_mhz == band_mhz


def test_of_several_frequencies_the_nearest_is_used(tmp_path):
    patterns = read(
        tmp_path, "a.adf", ADF.replace("ENDFIL", f"PATFRE:,1800\n{ADF_CUTS.replace('90,-6', '90,-9')}ENDFIL")
    )
    assert [nearest_in_band(patterns, mhz).horizontal.at(90) for mhz in (950, 1700)] == [6, 9]


@pytest.mark.parametrize(
    ("name", "text", "said"),
    [
        ("a.msi", MSI[:-9], "promises 6 rows and has 5"),
        ("a.msi", MSI.replace("90 6.0", "90 six"), "line 6: must hold an angle and an attenuation"),
        ("a.msi", MSI.replace("90 6.0", "90 -6.0"), "both signs"),
        ("a.msi", MSI.replace("90 6.0", "0 6.0"), "two values for the angle 0"),
        ("a.msi", MSI.replace("GAIN 10", "GAIN high"), "line 3: the gain must be a number"),
        ("a.msi", MSI + MSI, "second HORIZONTAL"),
        ("a.adf", ADF.replace("GUNITS", "UNITS"), "must state its units"),
        ("a.adf", ADF.replace("V/V", "V/H"), "co-polar"),
        ("a.ant", ant(100), "has 460 values"),
        ("a.ant", ant(360).replace("-", ""), "no negative values"),
        ("a.az", "0\n0 0\n90 -3\n", "field ratios"),
        ("a.az", "0\n" + "".join(f"{a} 1\n" for a in range(200)), "after 199°"),
        ("a.az", AZ[2:], "line 1: must hold the pattern's rotation"),
        ("a.csv", "id,lon,lat", "is not an antenna pattern"),
        pytest.param("a.msi", MSI + " " * 10_000_000, "limit of 10 MB", id="large"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, name, text, said):
    with pytest.raises(InputError, match=f"{name}.*{said}"):
        read(tmp_path, name, text)


@pytest.mark.parametrize(
    ("name", "gain_dbi", "tilt_deg"),
    [
        ("80010664_0821_x_co_m45_02t.msi", 14.34, 2),
        ("AMB4520R8v06_1845_M45_04T_y1.msi", 19.02, 4),
        ("SV460-SF2SNM_0920_00T.msi", 17.15, 0),
        ("TQJ-8010-9011DT0_826.5_CO_P45_00T.msi", 10, 0),  # its vertical angles start from the zenith
        ("TQJ-8010-9011DT0_826.5_CO_P45_00T.msi.adf", 10, 0),
        ("aw3939_3600_T0.msi", 11.1, 0),
        ("DB413-B.ant", None, 0),
        ("DB413-B.el", None, 0),
        ("generic_antenna.ant", None, 0),
        ("wnju-dt.az", None, 0),
    ],
)
def test_published_files_agree_with_their_names_and_headers(name, gain_dbi, tilt_deg):
    (pattern,) = read_patterns(shared(f"data/antennas/{name}"))
    assert pattern.gain_dbi == pytest.approx(gain_dbi)
    assert pattern.tilt_deg == pytest.approx(tilt_deg, abs=1)
    assert bool(pattern.remarks) == name.endswith("P45_00T.msi")


def test_the_command_gives_the_figures_and_draws(tmp_path):
    path = msi(
        tmp_path / "a.msi",
        horizontal=lambda a: np.minimum(12 * (off_axis(a) / 64) ** 2, 25),
        vertical=lambda a: np.minimum(12 * (off_axis(a - 3) / 8) ** 2, 30),
    )
    done = cli("antenna", path, "--out", tmp_path / "a.png")
    for figure in ("12.15 dBi", "64.0°", " 8.0°", "3.0° down", "25.0 dB", "1800 MHz", "Vertical cut"):
        assert figure in done.stdout
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    assert cli("antenna", path, "--out", tmp_path / "a.png").exit_code == 2
    assert "Did you mean 'a.msi'" in cli("antenna", tmp_path / "a.mis").stderr


@pytest.mark.parametrize("name", ["plain.msi", "linear.adf", "v3.ant", "pair.az"])
@given(data=st.data())
def test_any_bytes_give_a_pattern_or_a_clear_error(tmp_path_factory, name, data):
    path = tmp_path_factory.getbasetemp() / f"fuzzed-{name}"
    path.write_bytes(data.draw(damaged(DIALECTS[name].encode())))
    with contextlib.suppress(InputError):
        for pattern in read_patterns(path):
            assert as_text(pattern)
            assert all(np.isfinite(value).all() for value in MeasuredAntenna(pattern, 0, 0, 0).constants(0).values())
