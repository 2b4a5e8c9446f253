"""How well `street_width` and `street_angle` describe the roads of OpenStreetMap, along their centre lines.

Each road from residential to primary, and each pedestrian street, is sampled every 3 m. A point counts if it is
outdoors and 1 to 20 m from a wall. Widths are clamped to 5 to 100 m, and a missing one is 100 m, as for the models.
The first table leaves out tunnels and ways shorter than 30 m, and the second has every way.
"""

import warnings
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from timing import DATA, print_table, require

import covmap

CITIES = {
    "Helsinki": (DATA / "helsinki" / "Helsinki.osm.pbf", 3067),
    "Monaco": (DATA / "regional" / "monaco-latest.osm.pbf", 32632),
    "New York": (DATA / "awkward" / "nyc.osm.pbf", 32618),
}
ROADS = ("residential", "tertiary", "secondary", "primary", "pedestrian")
STEP_M = 3.0
SHORTEST_WAY_M = 30.0


def road_points(path: Path, epsg: int) -> pd.DataFrame:
    """Points along the roads, with each one's way, its bearing there, and the distance to the nearest footprint."""
    lines = gpd.read_file(path, layer="lines")
    lines = lines[lines["highway"].isin(ROADS)].to_crs(epsg)
    is_main = ~lines["other_tags"].str.contains('"tunnel"=>', na=False) & (lines.length >= SHORTEST_WAY_M)
    along_m = [np.arange(0, length_m, STEP_M) for length_m in lines.length]
    way, along_m = np.repeat(np.arange(len(lines)), list(map(len, along_m))), np.concatenate(along_m)
    here, ahead = (shapely.line_interpolate_point(lines.geometry.to_numpy()[way], along_m + m) for m in (0, 0.1))
    areas = gpd.read_file(path, layer="multipolygons", where="building is not null", on_invalid="ignore")
    footprints = shapely.STRtree(areas.to_crs(epsg).geometry.to_numpy())
    return pd.DataFrame(shapely.get_coordinates(here), columns=["x", "y"]).assign(
        way=way,
        is_main=is_main.to_numpy()[way],
        bearing_deg=np.degrees(np.arctan2(*(shapely.get_coordinates(ahead) - shapely.get_coordinates(here)).T)),
        wall_m=footprints.query_nearest(here, return_distance=True, all_matches=False)[1],
    )


def measure(path: Path, epsg: int) -> pd.DataFrame:
    """The points that count, with the width, and the error of the street angle for a mast at their centroid."""
    points = road_points(path, epsg).query("1 <= wall_m <= 20")
    mast = points[["x", "y"]].mean()
    site = {**mast, "height_m": 30, "frequency_mhz": 1800, "eirp_dbm": 50}
    study = covmap.Study(buildings=path, sites=[site], grid={"crs": f"EPSG:{epsg}"}, model="cost-wi")
    found = covmap.predict(study, points[["x", "y"]])
    path_deg = np.degrees(np.arctan2(points["x"] - mast["x"], points["y"] - mast["y"]))
    to_road_deg = abs((path_deg - points["bearing_deg"] + 90) % 180 - 90)
    return points.assign(
        width_m=found["street_width_m"].fillna(100).clip(5, 100).to_numpy(),
        error_deg=abs(found["street_angle_deg"].fillna(90).to_numpy() - to_road_deg),
    )


def scores(points: pd.DataFrame) -> list[str]:
    """The number of points, the share of steps with a ratio of widths over 1.5, and the share of angles within 15°."""
    is_step = (np.diff(points["way"]) == 0) & (np.diff(points.index) == 1)
    jumps = abs(np.diff(np.log(points["width_m"])))[is_step] > np.log(1.5)
    return [f"{len(points):,}", f"{jumps.mean():.1%}", f"{np.mean(points['error_deg'] <= 15):.1%}"]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    cities = {name: measure(require(path), epsg) for name, (path, epsg) in CITIES.items()}
    heading = ["points", "width jumps by more than half", "`street_angle` within 15°"]
    print_table(["", *heading], [[name, *scores(points[points["is_main"]])] for name, points in cities.items()])
    print_table(["every way", *heading], [[name, *scores(points)] for name, points in cities.items()])
