"""Reads antenna pattern files: MSI/Planet, TIA-804 (NSMA), Radio Mobile and SPLAT!, detected by content."""

import re
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from covmap._jit import Array
from covmap.antennas.pattern import CIRCLE_DEG, FLAT, Cut, Pattern
from covmap.errors import InputError
from covmap.io.text import read_text
from covmap.models.budget import DIPOLE_GAIN_DBI

MAX_BYTES = 10_000_000
NUMBER = r"[-+]?(?:[0-9]{1,9}(?:[.,][0-9]{0,30})?|\.[0-9]{1,30})(?:[eE][-+]?[0-9]{1,3})?"
_LARGEST = 1000.0
_WEAKEST_FIELD = 1e-4  # stands in for 0, which has no value in dB
Line = tuple[int, str]


def read_lines(path: Path) -> list[Line]:
    """The lines that are neither blank nor comments, with their numbers."""
    lines = enumerate((line.strip() for line in read_text(path, MAX_BYTES).split("\n")), 1)
    return [(number, text) for number, text in lines if text and not text.startswith(("#", "!", ";", "//"))]


def starts_with_number(text: str) -> bool:
    return text[0] in "+-.0123456789"


def as_float(word: str) -> float:
    return float(word.replace(",", "."))


def numbers(path: Path, lines: list[Line], meaning: tuple[str, ...], spare: int = 0) -> Array:
    """A column of numbers for each ``meaning``. A line may have ``spare`` more, which are dropped."""
    rows = []
    for number, text in lines:
        words = re.split(r",?[\s;]+", " ".join(text.split()).rstrip(",; "))
        if len(words) < len(meaning):  # the commas separate the numbers, so they are not decimal commas
            words = words[0].split(",")
        fits = len(meaning) <= len(words) <= len(meaning) + spare and all(re.fullmatch(NUMBER, word) for word in words)
        if not fits or any(abs(as_float(word)) > _LARGEST for word in words):
            raise InputError(f"{path}, line {number}: must hold {' and '.join(meaning)}, not {text!r:.60}.")
        rows.append([as_float(word) for word in words[: len(meaning)]])
    return np.array(rows).reshape(-1, len(meaning)).T


def field_as_loss_db(place: str, field: Array) -> Array:
    if (field < 0).any() or not (field > 0).any():
        raise InputError(f"{place}: must hold field ratios from 0 to 1, not dB.")
    return -20 * np.log10(np.maximum(field / field.max(), _WEAKEST_FIELD))


def stated_gain_dbi(place: str, text: str, over_dipole: bool) -> float:
    if not re.fullmatch(NUMBER, text) or abs(as_float(text)) > 80:
        raise InputError(f"{place}: the gain must be a number of dBi or dBd, not {text!r:.60}.")
    return as_float(text) + DIPOLE_GAIN_DBI * over_dipole


def horizontal_cut(place: str, angle_deg: Array, loss_db: Array) -> Cut:
    _check_angles(place, angle_deg, loss_db)
    known_deg = np.unique(angle_deg % 360)
    gaps_deg = np.diff(known_deg, append=known_deg[0] + 360)
    if gaps_deg.max() > max(10, 4 * np.sort(gaps_deg)[:-1].max(initial=0)):
        raise InputError(
            f"{place}: has no values for the {gaps_deg.max():g}° after {known_deg[gaps_deg.argmax()]:g}°. "
            "Is the file cut short?"
        )
    return Cut.through(angle_deg, loss_db)


def vertical_cut(place: str, down_deg: Array, loss_db: Array) -> Cut:
    """A vertical cut. If only its front half is given, it is mirrored behind and extended to the poles."""
    _check_angles(place, down_deg, loss_db)
    down_deg = (down_deg + 180) % 360 - 180
    if np.abs(down_deg).max() <= 90:
        down_deg, loss_db = np.append(down_deg, 180 - down_deg), np.tile(loss_db, 2)
    return Cut.through(down_deg, loss_db)


def _check_angles(place: str, angle_deg: Array, loss_db: Array) -> None:
    if angle_deg.size < 2:
        raise InputError(f"{place}: needs two angles or more. Is the file cut short?")
    if np.abs(angle_deg).max() > 360:
        raise InputError(f"{place}: angles must lie between -360° and 360°.")
    seen: dict[float, float] = {}
    for angle, loss in zip(angle_deg.tolist(), loss_db.tolist(), strict=True):
        if seen.setdefault(angle, loss) != loss:
            raise InputError(f"{place}: gives two values for the angle {abs(angle):g}°. Keep one.")


def read_patterns(path: Path) -> list[Pattern]:
    """The file's patterns, one for each frequency."""
    lines = read_lines(path)
    if any(text.upper().startswith("PATCUT") for _, text in lines):
        patterns = read_tia(path, lines)
    elif any(text.upper().startswith(("HORIZONTAL", "VERTICAL")) for _, text in lines):
        patterns = [read_msi(path, lines)]
    elif path.suffix.lower() in (".az", ".el"):
        patterns = [read_splat(path)]
    elif lines and re.fullmatch(r"[-+.,\deE]+", lines[0][1]):
        patterns = [read_radio_mobile(path, lines)]
    else:
        raise InputError(
            f"{path}: is not an antenna pattern. Use MSI/Planet, TIA-804 .adf, Radio Mobile .ant, or SPLAT! .az or .el."
        )
    return list(map(_checked, patterns))


def nearest_in_band(patterns: list[Pattern], frequency_mhz: float) -> Pattern:
    return min(patterns, key=lambda pattern: abs(sum(pattern.band_mhz or ()) / 2 - frequency_mhz))


def _checked(pattern: Pattern) -> Pattern:
    """The pattern with warnings about anything unusual. A vertical cut measured from the zenith is corrected."""
    remarks, vertical = [], pattern.vertical
    if vertical is FLAT:
        remarks.append("has no vertical cut, so the antenna has the same gain at every elevation.")
    elif pattern.horizontal.loss_db.max() < 6 and vertical.at([90, 270]).max() < 3 < 15 < vertical.at([0, 180]).min():
        # An omnidirectional beam cannot have a null at the horizon.
        pattern = replace(pattern, vertical=Cut(vertical.at(np.add(CIRCLE_DEG, 90))))
        remarks.append("its vertical cut peaks at 90° and 270°, so its angles were taken to start from the zenith.")
    if pattern.tilt_deg < -2 or pattern.tilt_deg > 45:
        way = "above" if pattern.tilt_deg < 0 else "below"
        remarks.append(f"its beam points {abs(pattern.tilt_deg):g}° {way} the horizon. See it with `covmap antenna`.")
    return replace(pattern, remarks=tuple(remarks))


def read_msi(path: Path, lines: list[Line]) -> Pattern:
    keys: dict[str, Line] = {}
    tables: dict[str, list[Line]] = {}
    rows = None
    for number, text in lines:
        if rows is not None and starts_with_number(text):
            rows.append((number, text))
            continue
        word = re.split(r"[^A-Za-z_]", text, maxsplit=1)[0]
        key, value = word.upper(), text[len(word) :].strip(" \t:=;,")
        if key in ("HORIZONTAL", "VERTICAL") and re.fullmatch(r"[0-9]{0,6}", value):
            if key in tables:
                raise InputError(f"{path}, line {number}: is a second {key} table. Keep one pattern to a file.")
            rows = tables[key] = []
            keys[f"{key} rows"] = number, value
        else:
            keys.setdefault(key, (number, value))
    if "HORIZONTAL" not in tables:
        raise InputError(f"{path}: has no table under a line such as 'HORIZONTAL 360'.")
    made = {
        key: make(f"{path}, {key}", *_table(path, key, keys[f"{key} rows"], tables[key]))
        for key, make in (("HORIZONTAL", horizontal_cut), ("VERTICAL", vertical_cut))
        if key in tables
    }
    return Pattern(
        name=keys.get("NAME", (0, ""))[1] or path.stem,
        format="MSI/Planet",
        files=(path,),
        horizontal=made["HORIZONTAL"],
        vertical=made.get("VERTICAL", FLAT),
        gain_dbi=_gain_dbi(path, *keys.get("GAIN", (0, ""))),
        band_mhz=_band_mhz(keys.get("FREQUENCY", (0, ""))[1]),
    )


def _table(path: Path, key: str, heading: Line, rows: list[Line]) -> tuple[Array, Array]:
    angle_deg, loss_db = numbers(path, rows, ("an angle", "an attenuation in dB"))
    place = f"{path}, line {heading[0]}"
    if len(rows) < int(heading[1] or 0):
        raise InputError(f"{place}: {key} promises {heading[1]} rows and has {len(rows)}. Is the file cut short?")
    if loss_db.min(initial=0) < -1:
        if loss_db.max() > 0.1:
            raise InputError(f"{place}: {key} has values of both signs. It must hold attenuation in dB below the peak.")
        loss_db = -loss_db  # relative gain, as some tools write it
    return angle_deg, loss_db


def _gain_dbi(path: Path, number: int, text: str) -> float | None:
    value = re.sub(r"db[id]?|[()\[\]:=]", "", text.lower()).strip()
    return stated_gain_dbi(f"{path}, line {number}", value, "dbi" not in text.lower()) if value else None


def _band_mhz(text: str) -> tuple[float, float] | None:
    scale = 1000 if "ghz" in text.lower() else 1
    stated_mhz = [as_float(word) * scale for word in re.findall(r"[0-9]{1,9}(?:[.,][0-9]{1,9})?", text)]
    return (min(stated_mhz), max(stated_mhz)) if any(stated_mhz) else None


def read_radio_mobile(path: Path, lines: list[Line]) -> Pattern:
    """Read a gain in dB per degree: 360 in azimuth, then optionally 180, 181 or 360 in elevation from the zenith."""
    (gain_db,) = numbers(path, lines, ("one gain in dB",))
    if gain_db.size not in (360, 540, 541, 720):
        raise InputError(f"{path}: has {gain_db.size} values. A Radio Mobile pattern has 360, 540, 541 or 720.")
    if gain_db.min() >= 0 and gain_db[0] < gain_db.max():
        raise InputError(f"{path}: has no negative values. A Radio Mobile pattern holds gain in dB, 0 at the peak.")
    down_deg = np.arange(gain_db.size - 360) - 90.0
    vertical = vertical_cut(str(path), down_deg, -gain_db[360:]) if down_deg.size else FLAT
    return Pattern(path.stem, "Radio Mobile", (path,), Cut.through(np.arange(360), -gain_db[:360]), vertical)


def read_splat(path: Path) -> Pattern:
    """Read a SPLAT! ``.az`` or ``.el`` file, and the other of the pair if it exists."""
    horizontal, vertical, lean, files = FLAT, FLAT, (0.0, 0.0), []
    if file := _sibling(path, ".az"):
        (turn_deg,), angle_deg, loss_db = _field_table(file, ("the pattern's rotation",))
        horizontal = Cut(horizontal_cut(str(file), angle_deg, loss_db).at(CIRCLE_DEG - turn_deg))
        files.append(file)
    if file := _sibling(path, ".el"):
        (tilt_deg, towards_deg), down_deg, loss_db = _field_table(file, ("a mechanical tilt", "its azimuth"))
        if abs(tilt_deg) > 90:
            raise InputError(f"{file}: its first line must give a mechanical tilt of at most 90°, then its azimuth.")
        vertical, lean = vertical_cut(str(file), down_deg, loss_db), (float(towards_deg), float(tilt_deg))
        files.append(file)
    return Pattern(path.stem, "SPLAT!", tuple(files), horizontal, vertical, lean=lean)


def _sibling(path: Path, suffix: str) -> Path | None:
    choices = [path] if path.suffix.lower() == suffix else [path.with_suffix(suffix), path.with_suffix(suffix.upper())]
    return next(filter(Path.is_file, choices), None)


def _field_table(path: Path, heading: tuple[str, ...]) -> tuple[Array, Array, Array]:
    lines = [(number, text.partition(";")[0].strip()) for number, text in read_lines(path)]
    if not lines:
        raise InputError(f"{path}: is empty.")
    first = numbers(path, lines[:1], heading)[:, 0]
    angle_deg, field = numbers(path, lines[1:], ("an angle", "a field ratio"))
    if field.max(initial=0) > 1.05:
        raise InputError(f"{path}: must hold field ratios from 0 to 1, not {field.max():g}.")
    return first, angle_deg, field_as_loss_db(str(path), field)


_PLANES = {"H": "H", "AZ": "H", "V": "V", "EL": "V"}


class _Section(NamedTuple):
    place: str
    frequency: str
    plane: str
    keys: dict[str, str]
    rows: list[Line]


def read_tia(path: Path, lines: list[Line]) -> list[Pattern]:
    header: dict[str, str] = {}
    sections: list[_Section] = []
    for number, line in lines:
        text = line.partition("!")[0].strip()
        key, _, value = text.partition(":")
        key, value = key.strip().upper(), value.strip(" \t,")
        if key == "PATCUT":
            plane = _PLANES.get(value.upper(), "")
            sections.append(_Section(f"{path}, line {number}", header.get("PATFRE", ""), plane, {}, []))
        elif sections and starts_with_number(text):
            sections[-1].rows.append((number, re.sub(r",\s*", " ", " ".join(text.split()))))
        else:
            (sections[-1].keys if sections and key in ("POLARI", "NUPOIN") else header)[key] = value
    by_frequency: dict[str, dict[str, _Section]] = {}
    for section in sections:
        is_copolar = len({side.strip() for side in section.keys.get("POLARI", "").upper().split("/")}) == 1
        if section.plane and is_copolar:
            by_frequency.setdefault(section.frequency, {}).setdefault(section.plane, section)
    if not by_frequency or any("H" not in planes for planes in by_frequency.values()):
        raise InputError(f"{path}: needs a co-polar horizontal cut, under 'PATCUT:,H' or 'PATCUT:,AZ'.")
    if len(by_frequency) > 500:
        raise InputError(f"{path}: holds more than the limit of 500 frequencies.")
    return [_pattern(path, header, planes, len(by_frequency) > 1) for planes in by_frequency.values()]


def _pattern(path: Path, header: dict[str, str], planes: dict[str, _Section], is_one_of_many: bool) -> Pattern:
    gain_unit, _, table_unit = header.get("GUNITS", "").upper().replace(" ", "").partition("/")
    if gain_unit not in ("DBI", "DBD") or table_unit not in ("DBI", "DBD", "DBR", "LIN"):
        raise InputError(f"{path}: must state its units in a line such as 'GUNITS:,DBI/DBR'.")

    def table(section: _Section) -> tuple[Array, Array]:
        angle_deg, gain = numbers(path, section.rows, ("an angle", "a gain"), spare=1)  # the phase
        promised = section.keys.get("NUPOIN", "")
        if re.fullmatch(r"[0-9]{1,9}", promised) and gain.size < int(promised):
            raise InputError(f"{section.place}: promises {promised} rows and has {gain.size}. Is the file cut short?")
        return angle_deg, field_as_loss_db(section.place, gain) if table_unit == "LIN" else -gain

    vertical = FLAT
    if "V" in planes:
        up_deg, loss_db = table(planes["V"])
        vertical = vertical_cut(planes["V"].place, -up_deg, loss_db)
    stated = [planes["H"].frequency, *(() if is_one_of_many else (header.get(key, "") for key in ("LOWFRQ", "HGHFRQ")))]
    band_mhz = [mhz for word in stated if re.fullmatch(NUMBER, word) and 0 < (mhz := as_float(word)) < 1e7]
    gain = header.get("MDGAIN", "").partition(",")[0].strip()
    return Pattern(
        name=header.get("MODNUM") or path.stem,
        format="TIA-804",
        files=(path,),
        horizontal=horizontal_cut(planes["H"].place, *table(planes["H"])),
        vertical=vertical,
        gain_dbi=stated_gain_dbi(f"{path}, MDGAIN", gain, gain_unit == "DBD") if gain else None,
        band_mhz=(min(band_mhz), max(band_mhz)) if band_mhz else None,
    )
