"""The layers that a map can have: each one's meaning, unit and storage, defined once."""

from enum import IntEnum, IntFlag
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


class Layer(NamedTuple):
    """``quantity`` is the engine's name for the values, and ``needs`` the study key they come from."""

    quantity: str
    unit: str
    description: str
    dtype: str = "float32"
    nodata: float = float("nan")
    needs: str = ""
    averaged: bool = True  # whether the mean of neighbours means anything, as overviews need
    wants: tuple[str, ...] = ()  # what it must know of the sites' radios


def _whole(quantity: str, description: str, dtype: str, nodata: int, needs: str = "") -> Layer:
    return Layer(quantity, "", description, dtype, nodata, needs, averaged=False)


def _town(quantity: str, unit: str, description: str, averaged: bool = True) -> Layer:
    return Layer(quantity, unit, description, needs="buildings", averaged=averaged)


_NOISE, _UPLINK = ("bandwidth_mhz",), ("uplink_offset_db", "uplink_threshold_dbm")


def _radio(quantity: str, unit: str, description: str, *wants: str) -> Layer:
    return Layer(quantity, unit, description, wants=wants)


def _uplink(quantity: str, description: str, dtype: str, nodata: int, *wants: str) -> Layer:
    return _whole(quantity, description, dtype, nodata)._replace(wants=(*_UPLINK, *wants))


LAYERS = {
    "rx_power": Layer("rx_power_dbm", "dBm", "Median received power"),
    "path_loss": Layer("path_loss_db", "dB", "Loss between isotropic antennas"),
    "field_strength": Layer("field_strength_dbuvm", "dBµV/m", "Median field strength"),
    "coverage": _whole("coverage", "1 where the level reaches the threshold", "uint8", 255),
    "outage": Layer("outage", "probability", "Chance that the faded level is under the threshold"),
    "margin": Layer("margin_db", "dB", "Median level over the threshold"),
    "best_server": _whole("best_server", "The strongest site, numbered as in summary.json", "uint32", 0),
    "second_server": _whole("second_server", "The next best site, numbered as in summary.json", "uint32", 0),
    "server_margin": Layer("server_margin_db", "dB", "Lead of the best server over the next"),
    "server_count": _whole("server_count", "Sites whose level reaches the threshold", "uint16", 65535),
    "joint_outage": Layer("joint_outage", "probability", "Chance that every site fades under its threshold"),
    "sinr": _radio("sinr_db", "dB", "Signal over interference and noise", *_NOISE),
    "sinr_outage": _radio(
        "sinr_outage", "probability", "Chance that the faded SINR is under its threshold", *_NOISE, "sinr_threshold_db"
    ),
    "throughput": _radio("throughput_mbps", "Mbit/s", "Data rate of a lone user", *_NOISE),
    "rsrp": _radio("rsrp_dbm", "dBm", "Reference signal received power", "subcarriers_db"),
    "rsrq": _radio("rsrq_db", "dB", "Reference signal received quality", "subcarriers_db", *_NOISE),
    "uplink_power": _radio("uplink_power_dbm", "dBm", "Median level of the uplink at the best server", _UPLINK[0]),
    "uplink_limited": _uplink("uplink_limited", "1 where the uplink has less margin than the downlink", "uint8", 255),
    "gateway_count": _uplink("gateway_count", "Sites that hear the uplink", "uint16", 65535),
    "spreading_factor": _uplink(
        "spreading_factor", "The lowest LoRa spreading factor that works; 0 for none", "uint8", 255, "lora_noise_dbm"
    ),
    "flags": _whole("flags", "Reasons for doubt, as bits", "uint16", 65535),
    "los": _whole("line_of_sight", "1 where nothing cuts the straight line", "uint8", 255),
    "wall_count": _whole("wall_count", "Walls that the straight line passes through", "uint16", 65535, "walls"),
    "h_roof": _town("mean_roof_m", "m", "Mean height of the buildings under the path"),
    "building_separation": _town("row_spacing_m", "m", "Spacing of building rows along the path"),
    "street_width": _town("wall_to_wall_m", "m", "Width of the street, wall to wall"),
    "street_orientation": _town("street_axis_deg", "degrees", "The street's axis, clockwise from grid north", False),
    "street_angle": _town("path_to_street_deg", "degrees", "Angle between the path and the street"),
    "building_height": _town("building_height_m", "m", "Height of the footprint", False),
    "indoor_depth": _town("indoor_depth_m", "m", "Distance indoors to the nearest outer wall"),
    "elevation": Layer("ground_m", "m", "Elevation of the ground", needs="terrain"),
}


class Change(IntEnum):
    """The values of ``coverage_change``."""

    neither = 0
    lost = 1
    gained = 2
    kept = 3


# What `covmap diff` writes. The quantity of each is the layer that it compares.
CHANGE_LAYERS = {
    "coverage_change": _whole("coverage", "0 covered in neither run, 1 lost, 2 gained, 3 kept", "uint8", 255),
    "rx_power_change": Layer("rx_power", "dB", "Change in received power"),
    "rsrp_change": Layer("rsrp", "dB", "Change in RSRP"),
    "path_loss_change": Layer("path_loss", "dB", "Change in path loss"),
    "sinr_change": Layer("sinr", "dB", "Change in SINR"),
    "throughput_change": Layer("throughput", "Mbit/s", "Change in throughput"),
}
STORED_LAYERS = LAYERS | CHANGE_LAYERS
