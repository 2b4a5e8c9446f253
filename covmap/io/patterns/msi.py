"""MSI/Planet patterns: keywords, then tables of attenuation under HORIZONTAL and VERTICAL."""

import re
from pathlib import Path

from covmap._jit import Array
from covmap.antennas.pattern import FLAT, Pattern
from covmap.errors import InputError
from covmap.io.patterns import cuts
from covmap.io.patterns.cuts import Line


def read_msi(path: Path, lines: list[Line]) -> Pattern:
    keys: dict[str, Line] = {}
    tables: dict[str, list[Line]] = {}
    rows = None
    for number, text in lines:
        if rows is not None and cuts.starts_with_number(text):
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
        for key, make in (("HORIZONTAL", cuts.horizontal_cut), ("VERTICAL", cuts.vertical_cut))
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
    angle_deg, loss_db = cuts.numbers(path, rows, ("an angle", "an attenuation in dB"))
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
    return cuts.stated_gain_dbi(f"{path}, line {number}", value, "dbi" not in text.lower()) if value else None


def _band_mhz(text: str) -> tuple[float, float] | None:
    scale = 1000 if "ghz" in text.lower() else 1
    stated_mhz = [cuts.as_float(word) * scale for word in re.findall(r"[0-9]{1,9}(?:[.,][0-9]{1,9})?", text)]
    return (min(stated_mhz), max(stated_mhz)) if any(stated_mhz) else None
