"""TIA-804 (NSMA) patterns: tagged records, with cuts for one frequency or several."""

import re
from pathlib import Path
from typing import NamedTuple

from covmap._jit import Array
from covmap.antennas.pattern import FLAT, Pattern
from covmap.errors import InputError
from covmap.io.patterns import cuts
from covmap.io.patterns.cuts import Line

_PLANES = {"H": "H", "AZ": "H", "V": "V", "EL": "V"}


class _Section(NamedTuple):
    place: str
    frequency: str
    plane: str
    keys: dict[str, str]
    rows: list[Line]

    @property
    def is_copolar(self) -> bool:
        return len({side.strip() for side in self.keys.get("POLARI", "").upper().split("/")}) == 1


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
        elif sections and cuts.starts_with_number(text):
            sections[-1].rows.append((number, re.sub(r",\s*", " ", " ".join(text.split()))))
        else:
            (sections[-1].keys if sections and key in ("POLARI", "NUPOIN") else header)[key] = value
    by_frequency: dict[str, dict[str, _Section]] = {}
    for section in sections:
        if section.plane and section.is_copolar:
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
        angle_deg, level = cuts.numbers(path, section.rows, ("an angle", "a level"), spare=1)  # the phase
        promised = section.keys.get("NUPOIN", "")
        if re.fullmatch(r"[0-9]{1,9}", promised) and level.size < int(promised):
            raise InputError(f"{section.place}: promises {promised} rows and has {level.size}. Is the file cut short?")
        return angle_deg, cuts.field_as_loss_db(section.place, level) if table_unit == "LIN" else -level

    vertical = FLAT
    if "V" in planes:
        up_deg, loss_db = table(planes["V"])
        vertical = cuts.vertical_cut(planes["V"].place, -up_deg, loss_db)
    stated = [planes["H"].frequency, *(() if is_one_of_many else (header.get(key, "") for key in ("LOWFRQ", "HGHFRQ")))]
    band_mhz = [mhz for word in stated if re.fullmatch(cuts.NUMBER, word) and 0 < (mhz := cuts.as_float(word)) < 1e7]
    gain = header.get("MDGAIN", "").partition(",")[0].strip()
    return Pattern(
        name=header.get("MODNUM") or path.stem,
        format="TIA-804",
        files=(path,),
        horizontal=cuts.horizontal_cut(planes["H"].place, *table(planes["H"])),
        vertical=vertical,
        gain_dbi=cuts.stated_gain_dbi(f"{path}, MDGAIN", gain, gain_unit == "DBD") if gain else None,
        band_mhz=(min(band_mhz), max(band_mhz)) if band_mhz else None,
    )
