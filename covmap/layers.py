"""The layers that a map can have: each one's meaning, unit and storage, defined once."""

from enum import IntFlag
from typing import NamedTuple


class Flag(IntFlag):
    """The bits of the ``flags`` layer."""

    frequency_range = 1
    distance_range = 2
    height_range = 4
    fallback_geometry = 8
    defaulted_height = 16
    missing_terrain = 32
    unsettled_field = 64
    no_line_of_sight = 128
    missing_clutter = 256


FLAG_MEANINGS = {
    Flag.frequency_range: "outside the model's frequency range",
    Flag.distance_range: "outside the model's distance range",
    Flag.height_range: "outside the model's height range",
    Flag.fallback_geometry: "clamped or stand-in geometry",
    Flag.defaulted_height: "a building with the default height",
    Flag.missing_terrain: "missing terrain",
    Flag.unsettled_field: "a path that grazes the roofs",
    Flag.no_line_of_sight: "no line of sight, which the model assumes",
    Flag.missing_clutter: "missing land cover",
}


def flag_names(flags: int) -> list[str]:
    return [str(flag.name) for flag in Flag(flags)]


class Layer(NamedTuple):
    """``quantity`` is the engine's name for the values, and ``needs`` the study key they come from."""

    quantity: str
    unit: str
    description: str
    dtype: str = "float32"
    nodata: float = float("nan")
    needs: str = ""
    averaged: bool = True  # whether the mean of neighbours means anything, as overviews need


def _whole(quantity: str, description: str, dtype: str, nodata: int, needs: str = "") -> Layer:
    return Layer(quantity, "", description, dtype, nodata, needs, averaged=False)


def _town(quantity: str, unit: str, description: str, averaged: bool = True) -> Layer:
    return Layer(quantity, unit, description, needs="buildings", averaged=averaged)


LAYERS = {
    "rx_power": Layer("rx_power_dbm", "dBm", "Median received power"),
    "path_loss": Layer("path_loss_db", "dB", "Loss between isotropic antennas"),
    "field_strength": Layer("field_strength_dbuvm", "dBµV/m", "Median field strength"),
    "coverage": _whole("coverage", "1 where the level reaches the threshold", "uint8", 255),
    "outage": Layer("outage", "probability", "Chance that the faded level is under the threshold"),
    "margin": Layer("margin_db", "dB", "Median level over the threshold"),
    "best_server": _whole("best_server", "The strongest site, numbered as in summary.json", "uint32", 0),
    "flags": _whole("flags", "Reasons for doubt, as bits", "uint16", 65535),
    "los": _whole("line_of_sight", "1 where nothing cuts the straight line", "uint8", 255),
    "wall_count": _whole("wall_count", "Walls that the straight line passes through", "uint16", 65535, "buildings"),
    "h_roof": _town("mean_roof_m", "m", "Mean height of the buildings under the path"),
    "building_separation": _town("row_spacing_m", "m", "Spacing of building rows along the path"),
    "street_width": _town("wall_to_wall_m", "m", "Width of the street, wall to wall"),
    "street_orientation": _town("street_axis_deg", "degrees", "The street's axis, clockwise from grid north", False),
    "street_angle": _town("path_to_street_deg", "degrees", "Angle between the path and the street"),
    "building_height": _town("building_height_m", "m", "Height of the footprint", False),
    "indoor_depth": _town("indoor_depth_m", "m", "Distance indoors to the nearest outer wall"),
    "elevation": Layer("ground_m", "m", "Elevation of the ground", needs="terrain"),
}
