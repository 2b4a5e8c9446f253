"""SPLAT!'s site file: a name, a latitude, a longitude that is positive to the west, and a height."""

import math
import re
from pathlib import Path

import pandas as pd

from covmap.errors import InputError
from covmap.io.cells import degrees
from covmap.io.columns import METRES_PER_FOOT
from covmap.io.text import read_text


def read_qth(path: Path) -> pd.DataFrame:
    lines = [text for line in read_text(path, 100_000).split("\n") if (text := line.partition(";")[0].strip())]
    if len(lines) != 4:
        raise InputError(f"{path}: must have four lines: a name, a latitude, a longitude west and a height.")
    lat, west = degrees(lines[1], "NS"), degrees(lines[2], "WE")
    height = re.fullmatch(r"([0-9]{1,6}(?:\.[0-9]{0,20})?) *(?:(m|met(?:er|re)s?)|ft|feet|')?", lines[3].lower())
    if math.isnan(lat + west):
        raise InputError(f"{path}: '{lines[1]:.60}' and '{lines[2]:.60}' must be degrees, or degrees minutes seconds.")
    if not height:
        raise InputError(f"{path}: '{lines[3]:.60}' must be a height in feet, or one followed by 'meters'.")
    height_m = float(height[1]) * (1 if height[2] else METRES_PER_FOOT)
    return pd.DataFrame({"id": lines[0], "lon": (180 - west) % 360 - 180, "lat": lat, "height_m": height_m}, index=[1])
