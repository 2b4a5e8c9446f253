"""The tables and sentences that the terminal and the HTML report share."""

import math
from typing import NamedTuple

import pandas as pd

from covmap.calibration.scores import RELIABILITY, Calibrated, Comparison
from covmap.errors import listing
from covmap.propagation.calibration import FEATURES
from covmap.study.calibration import Calibration, FittedSite

_FIGURES = {
    "points": ("points", "{:,.0f}"),
    "bias_db": ("bias", "{:+z.1f}"),
    "std_db": ("st. dev.", "{:.1f}"),
    "rmse_db": ("RMSE", "{:.1f}"),
    "correlation": ("correlation", "{:z.2f}"),
    "std_within_sites_db": ("within sites", "{:.1f}"),
}
_GROUPS = {"site": "By site", "distance": "By distance", "sight": "By LOS condition"}
KEY = "Errors are predicted minus measured, in dB. 'Within sites' is their standard deviation about each site's mean."


class TextTable(NamedTuple):
    title: str
    heading: list[str]
    rows: list[list[str]]


def _grid(title: str, scores: pd.DataFrame, label: str) -> TextTable:
    rows = [
        [row[label], *("" if math.isnan(row[key]) else form.format(row[key]) for key, (_, form) in _FIGURES.items())]
        for row in scores.to_dict("records")
    ]
    return TextTable(title, ["", *(name for name, _ in _FIGURES.values())], rows)


def overall_grid(comparison: Comparison) -> TextTable:
    title = "Models, the least error within sites first" if len(comparison.overall) > 1 else "All points"
    if isinstance(comparison, Calibrated):
        title = f"On held-out blocks of {comparison.block_m:g} m"
    return _grid(title, comparison.overall.reset_index(), "model")


def group_grids(comparison: Comparison, model: str) -> list[TextTable]:
    own = comparison.scores[comparison.scores["model"] == model]
    return [_grid(f"{title}: {model}", own[own["by"] == by], "group") for by, title in _GROUPS.items()]


def point_facts(comparison: Comparison) -> list[tuple[str, str]]:
    row_counts, points = comparison.row_counts, comparison.residuals
    bins = f", averaged in {len(points):,} bins of {row_counts.bin_m:g} m" if row_counts.bin_m else ""
    return [
        ("Used", f"{points['samples'].sum():,} of {row_counts.rows:,} rows{bins}"),
        ("Dropped", row_counts.losses or "none"),
    ]


def _antenna_changes(site: FittedSite) -> str:
    changes = [
        f"{key[:-4]} {each.fitted:.0f}° (stated: {'none' if each.stated is None else f'{each.stated:g}°'})"
        for key, each in site.antenna.items()
        if key in ("azimuth_deg", "beamwidth_deg")
    ]
    return f"{site.id}: {' and '.join(changes)}"


def azimuth_warnings(calibration: Calibration) -> list[str]:
    """A message for each site whose measurements contradict its azimuth."""
    return [
        f"the azimuth of site '{site.id}' looks wrong: it is "
        f"{'not given' if azimuth.stated is None else f'given as {azimuth.stated:g}°'}, and the measurements suggest "
        f"{azimuth.fitted:.0f}° ± {min(2 * (site.azimuth_sigma_deg or 0), 180):.0f}°. The calibration uses that. "
        "Check the antenna, correct azimuth_deg and calibrate again."
        for site in calibration.sites
        if (azimuth := site.antenna.get("azimuth_deg"))
    ]


def fit_facts(result: Calibrated) -> list[tuple[str, str]]:
    calibration, kriging = result.calibration, result.calibration.kriging
    terms = [(term.weight, FEATURES.get(name)) for name, term in calibration.terms.items()]
    parts = [f"{weight:+.2f} {feature.meaning}" for weight, feature in terms if feature and abs(weight) >= 0.005]
    parts += [f"a network of {len(calibration.neurons)} neurons"] if calibration.neurons else []
    walls = [f"{name} {db:.1f} dB (was {result.assumed_walls_db[name]:.1f})" for name, db in result.walls_db.items()]
    near = f", and about {result.residuals['sigma_db'].median():.1f} dB at the held-out points" if kriging else ""
    antennas = listing([_antenna_changes(site) for site in calibration.sites if site.antenna], 12)
    bearings = [
        f"{s.id}: {min(s.bearing_db):+z.1f} to {max(s.bearing_db):+z.1f} dB" for s in calibration.sites if s.bearing_db
    ]
    far_db = math.hypot(calibration.sigma_db, calibration.bearing_sigma_db)
    unmeasured = f"; up to {far_db:.1f} dB at bearings with no measurements" if bearings else ""
    return [
        ("Offsets", listing([f"{site.id}: {site.offset_db:+z.1f} dB" for site in calibration.sites], 12)),
        ("Loss added", "; ".join([f"{calibration.loss_db:+.1f} dB", *parts])),
        ("Antennas", antennas or "as stated"),
        ("Loss by bearing", listing(bearings, 12) or "none: it does not improve the fit"),
        *([("Walls", ", ".join(walls) or "unchanged")] if result.assumed_walls_db else []),
        (
            "Kriging",
            f"zero beyond {kriging.reach_m:g} m from the points" if kriging else "none: it does not improve the fit",
        ),
        ("σ", f"{calibration.sigma_db:.1f} dB{' far from the points' * bool(kriging)}{near}{unmeasured}"),
        ("Reliability", f"{result.reliability:.0%} of held-out points reach the power predicted for {RELIABILITY:.0%}"),
    ]
