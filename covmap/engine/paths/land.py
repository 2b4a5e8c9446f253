"""The quantities that come from the terrain and the land cover. See `quantities` for the conventions."""

from numpy import isnan

from covmap._jit.fuse import Formula
from covmap.engine.quantities import steps_of
from covmap.models.basic import clamp
from covmap.models.clutter import p833_db
from covmap.models.diffraction import (
    bullington_loss_db,
    deygout_loss_db,
    main_edge_loss_db,
    smooth_main_obstruction,
    smooth_obstruction,
)
from covmap.models.effective_height import HATA_HEIGHTS_M
from covmap.models.okumura_curves import land_gain_db, water_gain_db

# Shadows: what the ground costs beyond a smooth path between the same ends, which the models already hold.


def bullington_shadow_db(obstruction: float, smooth: float, distance_m: float, frequency_mhz: float) -> float:
    smooth_db = bullington_loss_db(smooth, distance_m, frequency_mhz)
    return max(bullington_loss_db(obstruction, distance_m, frequency_mhz) - smooth_db, 0.0)


def knife_edge_shadow_db(main_edge: float, smooth_edge: float, frequency_mhz: float) -> float:
    return max(main_edge_loss_db(main_edge, frequency_mhz) - main_edge_loss_db(smooth_edge, frequency_mhz), 0.0)


def deygout_shadow_db(
    main_edge: float,
    edge_before: float,
    edge_after: float,
    smooth_edge: float,
    distance_m: float,
    frequency_mhz: float,
    itu_correction: bool,
) -> float:
    smooth_db = deygout_loss_db(smooth_edge, -1e3, -1e3, distance_m, frequency_mhz, itu_correction)
    return max(
        deygout_loss_db(main_edge, edge_before, edge_after, distance_m, frequency_mhz, itu_correction) - smooth_db, 0.0
    )


# Effective heights. The limits widen to take in the mast itself, so that flat ground changes nothing.


def lifted_height_m(tx_height_m: float, hata_lift_m: float) -> float:
    return tx_height_m + hata_lift_m


def hata_height_m(tx_height_m: float, lifted_height_m: float) -> float:
    return clamp(lifted_height_m, min(HATA_HEIGHTS_M[0], tx_height_m), max(HATA_HEIGHTS_M[1], tx_height_m))


def okumura_height_m(tx_height_m: float, lifted_height_m: float) -> float:
    return clamp(lifted_height_m, min(HATA_HEIGHTS_M[0], tx_height_m), max(1000.0, tx_height_m))


def ground_rise_m(ground_m: float, mast_ground_m: float) -> float:
    return ground_m - mast_ground_m


def okumura_gain_db(okumura_land_db: float, okumura_water_db: float) -> float:
    return okumura_land_db + okumura_water_db


# Land cover. Woodland is open land to the models, since its trees are counted apart.


def hata_env(cover: str) -> str:
    if cover == "suburban":
        return "suburban"
    return "urban" if (cover == "urban") | (cover == "dense-urban") else "open"


def p1546_area(cover: str) -> str:
    """The Recommendation has no term for woodland, and treats trees as it does houses."""
    return "sea" if cover == "water" else ("rural" if cover == "open" else ("suburban" if cover == "trees" else cover))


def among_clutter_db(clutter_model_db: float, cover: str, counts_woodland: bool) -> float:
    return 0.0 if (cover == "trees") & (counts_woodland != 0.0) else clutter_model_db


def above_clutter_m(rx_height_m: float, cover_height_m: float, cover: str, counts_woodland: bool) -> float:
    """P.2108's height gain is added to a path that ends at the top of the clutter."""
    return rx_height_m if (cover == "trees") & (counts_woodland != 0.0) else max(rx_height_m, cover_height_m)


def clutter_db(terminal_db: float, woodland_db: float, class_loss_db: float) -> float:
    return terminal_db + woodland_db + class_loss_db


def p1546_height_m(tx_height_m: float, p1546_lift_m: float) -> float:
    return p1546_lift_m if isnan(p1546_lift_m) else tx_height_m + p1546_lift_m


_ENDS = {"rx_height_m": "receiver_height_m"}
STEPS: dict[str, Formula | str] = {
    **steps_of(globals()),
    "smooth": Formula.of(smooth_obstruction, **_ENDS),
    "smooth_edge": Formula.of(smooth_main_obstruction, **_ENDS),
    "okumura_land_db": Formula.of(land_gain_db),
    "okumura_water_db": Formula.of(water_gain_db),
    "woodland_db": Formula.of(p833_db, depth_m="woodland_m"),
}
