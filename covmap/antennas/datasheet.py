"""Shows a pattern: its figures, and its cuts as text or as a picture."""

from pathlib import Path

import numpy as np

from covmap.antennas.pattern import CIRCLE_DEG, Cut, Pattern
from covmap.models.budget import DIPOLE_GAIN_DBI

_DEPTH_DB = 40
_TITLES = ("Horizontal cut, clockwise from the boresight", "Vertical cut, downwards from the horizon")


def figures(pattern: Pattern) -> dict[str, str]:
    """Measured on the cuts, but for the gain and the band."""
    gain_dbi = pattern.gain_dbi
    is_all_round = (pattern.horizontal.loss_db.reshape(8, -1).min(axis=1) <= 3).all()  # whatever its ripple
    found = {
        "Name": "".join(filter(str.isprintable, pattern.name))[:100],
        "Format": pattern.format,
        "Frequency": pattern.band,
        "Gain": "not stated" if gain_dbi is None else f"{gain_dbi:.2f} dBi ({gain_dbi - DIPOLE_GAIN_DBI:.2f} dBd)",
        "Horizontal beamwidth": f"{360 if is_all_round else pattern.horizontal.lobe(3.0)[1]:.1f}°",
        "Vertical beamwidth": f"{pattern.vertical.lobe(3.0)[1]:.1f}°",
        "Electrical tilt": f"{abs(pattern.tilt_deg):.1f}° {'up' if pattern.tilt_deg < 0 else 'down'}",
        "Peak azimuth": f"{pattern.horizontal.lobe(0.0)[0]:.1f}°",
        "Front to back": f"{pattern.front_to_back_db:.1f} dB",
    }
    if pattern.lean and pattern.lean[1]:
        found["Mechanical tilt"] = f"{pattern.lean[1]:g}° down towards {pattern.lean[0]:g}°"
    return found


def as_text(pattern: Pattern) -> str:
    lines = [f"{name:<22}{value}" for name, value in figures(pattern).items()]
    for title, cut in zip(_TITLES, (pattern.horizontal, pattern.vertical), strict=True):
        lines += ["", title, *_bars(cut)]
    return "\n".join(lines)


def _bars(cut: Cut) -> list[str]:
    """A column to each 6°, as high as the best gain within it."""
    loss_db = cut.at(np.arange(-180, 181, 6)[:, None] + np.linspace(-3, 3, 13)).min(axis=1)
    rows = [
        f"{-level_db:>4} dB |" + "".join(np.where(loss_db < level_db + 2.5, "#", " ")).rstrip()
        for level_db in range(0, _DEPTH_DB, 5)
    ]
    return [*rows, " " * 7 + "".join(f"{f'{angle}°':^6}{'':9}" for angle in range(-180, 181, 90)).rstrip()]


def draw(pattern: Pattern, path: Path) -> None:
    """Both cuts as polar plots, in the format that the suffix names."""
    from matplotlib.figure import Figure

    figure, found = Figure(figsize=(10, 5.6), layout="constrained"), figures(pattern)
    cuts = zip(_TITLES, (pattern.horizontal, pattern.vertical), "NE", strict=True)
    for k, (title, cut, zero) in enumerate(cuts, 1):
        axes = figure.add_subplot(1, 2, k, projection="polar", theta_direction=-1)
        axes.fill(np.radians(CIRCLE_DEG), -np.minimum(cut.loss_db, _DEPTH_DB), fc="#2166ac33", ec="#2166ac", lw=1.5)
        axes.set(ylim=(-_DEPTH_DB, 0), title=title)
        axes.set_yticks([-30, -20, -10, -3], ["-30", "-20", "-10", "-3 dB"], fontsize=8)
        axes.set_theta_zero_location(zero)  # type: ignore[attr-defined]
    shown = ("Frequency", "Gain", "Horizontal beamwidth", "Vertical beamwidth", "Electrical tilt")
    figure.suptitle(found["Name"], parse_math=False, fontweight="bold")
    figure.supxlabel("   ".join(f"{name}: {found[name]}" for name in shown), fontsize=9)
    figure.savefig(path, dpi=110)
