"""What each outdoor model costs per pixel beside cost-wi, and each entry model beside the default, in Tokyo."""

import tempfile
import timeit
import warnings
from pathlib import Path
from time import process_time
from typing import Any

import geopandas as gpd
import numpy as np
import shapely
from city import BOUNDS, BUILDINGS, study
from timing import DATA, covmap_run, print_table, time_once

import covmap
from covmap.errors import WarningLog
from covmap.job.area import read_area
from covmap.job.job import open_job
from covmap.models.registry import MODELS
from covmap.network.network import Request

ROUTED = ("dominant-path", "berg", "hybrid", "ray-tracing")  # see routes.py and rays.py
OPTIONS = {"one-slope": {"n": 3.5}, "p1546": {"tables": DATA / "itu-p1546" / "P1546_tabulated_field_strength.xls"}}


def mast_seconds(buildings: gpd.GeoDataFrame, name: str) -> float:
    """One mast on 2 x 2 km at 1 m and one thread: the path's geometry and the formula, without reading or writing."""
    keys: dict[str, Any] = {"buildings": buildings, "model": {"name": name} | OPTIONS.get(name, {})}
    job = open_job(covmap.Study(**study(**keys, grid={"resolution_m": 1, "radius_m": 1024})))
    request = Request(("rx_power_dbm", "flags"), 1.5)
    network = read_area(job, job.grid.bounds, WarningLog()).network(request.quantities)
    tiles = [network.tile(tile) for tile in job.grid.tiles(1024)]
    return min(
        timeit.repeat(
            lambda: [next(network.serve(tile, [request])) for tile in tiles], timer=process_time, number=1, repeat=5
        )
    )


def main(folder: Path) -> None:
    buildings = gpd.read_parquet(BUILDINGS).cx[BOUNDS[0] - 300 : BOUNDS[2] + 300, BOUNDS[1] - 300 : BOUNDS[3] + 300]
    middle = buildings.cx[BOUNDS[0] + 700 : BOUNDS[2] - 700, BOUNDS[1] + 700 : BOUNDS[3] - 700]
    names = [name for name, model in MODELS.items() if model.kind == "outdoor" and name not in ROUTED]
    seconds = {name: mast_seconds(middle, name) for name in names}
    rows = [
        [f"`{name}`", f"{each / seconds['cost-wi']:.2f}"]
        for name, each in sorted(seconds.items(), key=lambda pair: pair[1])
    ]
    print_table(["model", "per pixel / `cost-wi` (limit 1.5 in closed form)"], rows)

    some = buildings[buildings.is_valid].explode().geometry.to_numpy()[::4]  # a door in every fourth detached one
    detached = np.bincount(shapely.STRtree(buildings.geometry).query(some, "dwithin", 0.1)[0]) == 1
    doors = shapely.get_point(shapely.get_exterior_ring(some[detached]), 0)
    gpd.GeoSeries(doors, crs=buildings.crs).to_file(folder / "doors.gpkg")
    seconds = {}
    for name in (name for name, model in MODELS.items() if model.kind == "entry"):
        command = covmap_run(
            folder, "entry", study(indoor=name, **({"openings": folder / "doors.gpkg"} if name == "miura" else {}))
        )
        seconds[name] = min(time_once(command).seconds for _ in range(2))
    print_table(
        ["entry model", "whole command / the default's (limit 2)"],
        [[f"`{name}`", f"{each / seconds['hybrid-o2i']:.2f}"] for name, each in seconds.items()],
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
        main(Path(scratch))
