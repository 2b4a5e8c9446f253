"""Reads antenna pattern files. The format is told by the content, save for SPLAT!'s pair of files."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from covmap.antennas.pattern import CIRCLE_DEG, FLAT, Cut, Pattern
from covmap.errors import InputError
from covmap.io.patterns.cuts import read_lines
from covmap.io.patterns.msi import read_msi
from covmap.io.patterns.plain import read_radio_mobile, read_splat
from covmap.io.patterns.tia import read_tia

__all__ = ["nearest_in_band", "read_patterns"]


def read_patterns(path: Path) -> list[Pattern]:
    """One pattern to each frequency that the file holds."""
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
    """Say what is odd about a pattern, and right the one slip that can be told for certain."""
    remarks, vertical = [], pattern.vertical
    if vertical is FLAT:
        remarks.append("has no vertical cut, so the antenna radiates alike at every elevation.")
    elif pattern.horizontal.loss_db.max() < 6 and vertical.at([90, 270]).max() < 3 < 15 < vertical.at([0, 180]).min():
        # A beam that goes all round the horizon cannot be absent from it.
        pattern = replace(pattern, vertical=Cut(vertical.at(np.add(CIRCLE_DEG, 90))))
        remarks.append("its vertical cut peaks at 90° and 270°, so its angles were taken to start from the zenith.")
    if pattern.tilt_deg < -2 or pattern.tilt_deg > 45:
        way = "above" if pattern.tilt_deg < 0 else "below"
        remarks.append(f"its beam points {abs(pattern.tilt_deg):g}° {way} the horizon. See it with `covmap antenna`.")
    return replace(pattern, remarks=tuple(remarks))
