"""The outage layer under each fading law. The level is the local mean power, or the median of such means."""

from functools import cache
from typing import Any

import numpy as np

from covmap._jit import Array
from covmap._jit.fuse import Formula
from covmap.models.basic import clamp
from covmap.models.fading import lognormal_outage, rayleigh_outage, rice_outage, suzuki_outage
from covmap.study.receiver import Fading

# Two laws need special functions, so a map reads them from tables by margin, and by σ.
_RICE_MARGINS_DB, _SUZUKI_MARGINS_DB, _SIGMAS_DB = (-20.0, 80.0, 0.01), (-100.0, 150.0, 0.25), (0.0, 30.0, 0.25)


def _axis(span: tuple[float, float, float]) -> Array:
    return np.arange(span[0], span[1] + 1.5 * span[2], span[2])


def _place(value: float, span: tuple[float, float, float]) -> float:
    return (clamp(value, span[0], span[1]) - span[0]) / span[2] if value == value else 0.0


def _read(table: Array, start: int, place: float) -> float:
    k = start + int(place)
    return table[k] + (place - int(place)) * (table[k + 1] - table[k])


def _rice(margin_db: float, line_of_sight: bool, outage_table: Array) -> float:
    """With no direct ray, fading is Rayleigh's."""
    return (
        _read(outage_table, 0, _place(margin_db, _RICE_MARGINS_DB))
        if line_of_sight
        else rayleigh_outage(margin_db, 0.0)
    )


def _suzuki(margin_db: float, sigma_db: float, outage_table: Array, outage_row: float) -> float:
    place, row = _place(margin_db, _SUZUKI_MARGINS_DB), _place(sigma_db, _SIGMAS_DB)
    lower = _read(outage_table, int(row) * int(outage_row), place)
    return lower + (row - int(row)) * (_read(outage_table, (int(row) + 1) * int(outage_row), place) - lower)


@cache
def _suzuki_table() -> Array:
    return suzuki_outage(_axis(_SUZUKI_MARGINS_DB), np.zeros(1), _axis(_SIGMAS_DB)[:, None])  # type: ignore[arg-type]


def outage_step(fading: Fading) -> tuple[Formula, dict[str, Any]]:
    """The step that gives ``faded_outage``, and its constants."""
    if fading.name == "rice":
        return Formula.of(_rice), {
            "outage_table": rice_outage(_axis(_RICE_MARGINS_DB), np.zeros(1), np.array(fading.k_db))
        }
    if fading.name == "suzuki":
        return Formula.of(_suzuki), {"outage_table": _suzuki_table().ravel(), "outage_row": _suzuki_table().shape[1]}
    law: Any = lognormal_outage if fading.name == "lognormal" else rayleigh_outage
    return Formula.of(law, mean_dbm="rx_power_dbm"), {}
