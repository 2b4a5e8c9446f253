"""Patterns that are bare numbers, with no gain or band: Radio Mobile's and SPLAT!'s."""

from pathlib import Path

import numpy as np

from covmap._jit import Array
from covmap.antennas.pattern import CIRCLE_DEG, FLAT, Cut, Pattern
from covmap.errors import InputError
from covmap.io.patterns import cuts
from covmap.io.patterns.cuts import Line


def read_radio_mobile(path: Path, lines: list[Line]) -> Pattern:
    """A gain in dB to each degree: 360 round the horizon, then perhaps 180, 181 or 360 from the zenith, forwards."""
    (gain_db,) = cuts.numbers(path, lines, ("one gain in dB",))
    if gain_db.size not in (360, 540, 541, 720):
        raise InputError(f"{path}: has {gain_db.size} values. A Radio Mobile pattern has 360, 540, 541 or 720.")
    if gain_db.min() >= 0 and gain_db[0] < gain_db.max():
        raise InputError(f"{path}: has no negative values. A Radio Mobile pattern holds gain in dB, 0 at the peak.")
    down_deg = np.arange(gain_db.size - 360) - 90.0
    vertical = cuts.vertical_cut(str(path), down_deg, -gain_db[360:]) if down_deg.size else FLAT
    return Pattern(path.stem, "Radio Mobile", (path,), Cut.through(np.arange(360), -gain_db[:360]), vertical)


def read_splat(path: Path) -> Pattern:
    """Either file brings in the other of the same name, if it is there."""
    horizontal, vertical, lean, files = FLAT, FLAT, (0.0, 0.0), []
    if file := _sibling(path, ".az"):
        (turn_deg,), angle_deg, loss_db = _field_table(file, ("the pattern's rotation",))
        horizontal = Cut(cuts.horizontal_cut(str(file), angle_deg, loss_db).at(CIRCLE_DEG - turn_deg))
        files.append(file)
    if file := _sibling(path, ".el"):
        (tilt_deg, towards_deg), down_deg, loss_db = _field_table(file, ("a mechanical tilt", "its azimuth"))
        if abs(tilt_deg) > 90:
            raise InputError(f"{file}: its first line must give a mechanical tilt of at most 90°, then its azimuth.")
        vertical, lean = cuts.vertical_cut(str(file), down_deg, loss_db), (float(towards_deg), float(tilt_deg))
        files.append(file)
    return Pattern(path.stem, "SPLAT!", tuple(files), horizontal, vertical, lean=lean)


def _sibling(path: Path, suffix: str) -> Path | None:
    choices = [path] if path.suffix.lower() == suffix else [path.with_suffix(suffix), path.with_suffix(suffix.upper())]
    return next(filter(Path.is_file, choices), None)


def _field_table(path: Path, heading: tuple[str, ...]) -> tuple[Array, Array, Array]:
    lines = [(number, text.partition(";")[0].strip()) for number, text in cuts.read_lines(path)]
    if not lines:
        raise InputError(f"{path}: is empty.")
    first = cuts.numbers(path, lines[:1], heading)[:, 0]
    angle_deg, field = cuts.numbers(path, lines[1:], ("an angle", "a field ratio"))
    if field.max(initial=0) > 1.05:
        raise InputError(f"{path}: must hold field ratios from 0 to 1, not {field.max():g}.")
    return first, angle_deg, cuts.field_as_loss_db(str(path), field)
