"""Five entry models along the route that Miura and others measured in a department store.

This is a reconstruction with special rules, kept for comparison with the engine's general ones. The doors'
positions were fitted to the reported curves, so its values are not measurements.
"""

from typing import Literal

import numpy as np

from covmap._jit import Array
from covmap.models.arguments import NotNegative, Positive
from covmap.models.basic import rounded_free_space_db
from covmap.models.entry import okamoto_db
from covmap.models.facades import cost231_o2i_los_db, de_jong_db, de_toledo_db, miura_db
from covmap.models.macrocell import kitao_ichitsubo_1_db, kitao_ichitsubo_2_db
from covmap.models.registry import model
from covmap.models.rooftop import microcell_los_db

# x runs along the lit facade, and y inwards from it.
ROUTE_S_M, ROUTE_X_M, ROUTE_Y_M = (0, 38.7, 114.5, 153.2, 229), (13, 13, 88.8, 88.8, 13), (13, 51.7, 51.7, 13, 13)
_DOORS_X_M = ((77.0, 83.0), (15.3, 19.3))
_MAST_X_M, _SETBACK_M, _MAST_HEIGHT_M, _WALL_DB = 62.0, 10.0, 14.0, 17.2
_FACTS = {
    "source": "after Miura, Oda and Taga, Proc. IEEE PIMRC, 2002",
    "unconfirmed": "it rests on one secondary account, and the doors' positions are inferred",
}


@model("store-slant", "term", **_FACTS)
def store_slant_m(x_m: float) -> float:
    """Distance in metres from the store's transmitter to the foot of the facade at ``x_m``."""
    return np.sqrt((x_m - _MAST_X_M) ** 2 + _SETBACK_M**2 + _MAST_HEIGHT_M**2)


@model("store", "term", whole=True, **_FACTS)
def store_db(
    method: Literal["miura", "cost231", "de-toledo", "de-jong", "okamoto"],
    s_m: NotNegative,
    frequency_mhz: Positive,
    outdoor: Literal["free-space", "microcell-los", "kitao-ichitsubo-1", "kitao-ichitsubo-2"] = "free-space",
    alpha_db_per_m: float = 0.348,
) -> Array:
    """The reconstructed loss at ``s_m`` along the 229 m route in the department store."""

    def outdoor_db(facade_x_m: float, mhz: float) -> float:
        slant_m = store_slant_m(facade_x_m)
        if outdoor == "kitao-ichitsubo-1":
            return kitao_ichitsubo_1_db(slant_m, mhz, _MAST_HEIGHT_M, 0.3)
        if outdoor == "kitao-ichitsubo-2":
            return kitao_ichitsubo_2_db(slant_m, mhz, _MAST_HEIGHT_M)
        return (rounded_free_space_db if outdoor == "free-space" else microcell_los_db)(slant_m, mhz)

    def by_door_db(door: tuple[float, float], x_m: float, y_m: float, mhz: float, alpha: float) -> float:
        middle_m = sum(door) / 2
        if method == "okamoto":  # the office form with our rate, the wall, and 10 dB for the angle
            aside_m = max(door[0] - x_m, x_m - door[1], 0)
            at_door_db = okamoto_db(outdoor_db(middle_m, mhz), 0.0, 0.0, mhz, True, "office")
            return at_door_db + alpha * (y_m + aside_m) + _WALL_DB + 10
        angles_deg = np.degrees([np.arccos(_SETBACK_M / store_slant_m(middle_m)), np.arctan2(x_m - middle_m, y_m)])
        return miura_db(
            outdoor_db(middle_m, mhz), angles_deg[0], angles_deg[1], np.hypot(x_m - middle_m, y_m), alpha_db_per_m=alpha
        )

    def loss_db(along_m: float, mhz: float, alpha: float) -> float:
        x_m, y_m = (float(np.interp(along_m, ROUTE_S_M, axis)) for axis in (ROUTE_X_M, ROUTE_Y_M))
        if method == "cost231":
            return cost231_o2i_los_db(mhz, store_slant_m(x_m), _SETBACK_M, y_m, we_db=_WALL_DB, alpha_db_per_m=alpha)
        if method == "de-toledo":
            return de_toledo_db(store_slant_m(x_m) + y_m, mhz, 101.8 * 64.7, 1)
        if method == "de-jong":
            entry_m = _MAST_X_M + (x_m - _MAST_X_M) * _SETBACK_M / (_SETBACK_M + y_m)
            grazing_deg = np.degrees(np.arcsin(_SETBACK_M / store_slant_m(entry_m)))
            depth_m = np.hypot(x_m - entry_m, y_m)
            return float(de_jong_db(np.array(outdoor_db(entry_m, mhz)), depth_m, grazing_deg, 5.0, alpha, 18.6))
        return min(by_door_db(door, x_m, y_m, mhz, alpha) for door in _DOORS_X_M)

    return np.vectorize(loss_db)(s_m, frequency_mhz, alpha_db_per_m)
