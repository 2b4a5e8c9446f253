"""Paths that follow streets and turn their corners."""

from typing import Literal

import numpy as np
from numpy import log10

from covmap._jit import Array
from covmap.errors import InputError
from covmap.models.arguments import Positive
from covmap.models.basic import free_space_db
from covmap.models.registry import model


def side_street_db(main_street_m: float, side_street_m: float) -> float:
    """What one corner adds to the line-of-sight loss along the main street, less a standard's own constants."""
    return max(2.8 - 0.0024 * main_street_m, 1.84) * (10.0 * log10(side_street_m) - 12.5)


@model(
    "berg",
    "term",
    "Berg, Proc. IEEE PIMRC, 1995",
    ranges={"frequency_mhz": (900, 2000)},
    whole=True,
    unconfirmed="the corner weight of q_form berg, and the breakpoint on the whole route, are from memory",
)
def berg_db(
    frequency_mhz: Positive,
    segments_m: Positive,
    turns_deg: Array = (),  # type: ignore[assignment]
    q90: Positive = 0.5,
    nu: Positive = 1.5,
    dbp_m: Positive = 300.0,
    q_form: Literal["berg", "etsi"] = "berg",
) -> float:
    """Loss along a route of straight streets, with both antennas below the roofs.

    ``turns_deg`` has the change of direction between each segment and the next.
    """
    lengths_m, right_angles = np.atleast_1d(segments_m), np.abs(np.atleast_1d(turns_deg)) / 90
    if right_angles.size != lengths_m.size - 1:
        raise InputError("turns_deg must have one entry fewer than segments_m.")
    weights = (q90 * right_angles) ** nu if q_form == "berg" else q90 * right_angles**nu
    stretch, illusory_m = 1.0, lengths_m[0]
    for weight, length_m in zip(weights, lengths_m[1:], strict=True):
        stretch += illusory_m * weight
        illusory_m += stretch * length_m
    return free_space_db(illusory_m, frequency_mhz) + 20 * log10(np.maximum(1, lengths_m.sum() / dbp_m))
