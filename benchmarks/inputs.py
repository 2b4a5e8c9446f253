"""What sectors cost, and how reading grows with the size of a table and of a city."""

import json
import sys
import tempfile
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from city import CENTRE, study
from timing import Command, Timing, covmap_run, print_table, time_once

PATTERN = Path(__file__).parents[1] / "data" / "helsinki" / "panel-1800.msi"
USUAL_SITES, USUAL_BUILDINGS = 2000, 20_000
ROUNDS = 2  # the quicker counts


def sectors(count: int, **antenna: Any) -> dict[str, Any]:
    keys = study()
    return keys | {"sites": [keys["sites"][0] | {"azimuth_deg": 120 * k, **antenna} for k in range(count)]}


def write_table(path: Path, rows: int) -> Path:
    """Three sectors to a mast, with semicolons and decimal commas."""
    mast = np.arange(rows) // 3
    columns = {"id": [f"S{k}" for k in range(rows)], "x": 10.5 * (mast % 100), "y": 10.5 * (mast // 100)}
    columns |= {"height_m": 30.5, "frequency_mhz": 1800, "power_w": 20, "azimuth": np.arange(rows) % 3 * 120}
    pd.DataFrame(columns).assign(antenna=str(PATTERN)).to_csv(path, sep=";", decimal=",", index=False)
    return path


def write_city(path: Path, count: int) -> Path:
    """Blocks on a 30 m lattice round the mast."""
    side = int(np.sqrt(count))
    x_m, y_m = (CENTRE[k] + 30.0 * (index - side // 2) + 5 for k, index in enumerate(divmod(np.arange(count), side)))
    blocks = shapely.box(x_m, y_m, x_m + 20, y_m + 20)
    gpd.GeoDataFrame({"height": 9.0 + np.arange(count) % 17}, geometry=blocks, crs=32654).to_file(path)
    return path


def covmap_check(path: Path, keys: dict[str, Any]) -> Command:
    path.write_text(json.dumps(keys, default=str))
    return [sys.executable, "-m", "covmap", "check", path]


def main(folder: Path) -> None:
    commands: dict[str, Command] = {}
    for count in (1, 3):
        commands[f"pattern {count}"] = covmap_run(folder, f"pattern-{count}", sectors(count, antenna=PATTERN))
        commands[f"parametric {count}"] = covmap_run(folder, f"parametric-{count}", sectors(count))
    for times in (1, 10):
        table = {"sites": write_table(folder / f"{times}.csv", times * USUAL_SITES), "grid": {"crs": "local"}}
        commands[f"table {times}"] = covmap_check(folder / f"table-{times}.yaml", table)
        city = study(buildings=write_city(folder / f"{times}.gpkg", times * USUAL_BUILDINGS))
        commands[f"city {times}"] = covmap_run(folder, f"city-{times}", city | {"grid": {"resolution_m": 5}})
        district = {"grid": {"resolution_m": 5, "radius_m": 500}}
        commands[f"district {times}"] = covmap_run(folder, f"district-{times}", city | district)
    for name in ("pattern 1", "parametric 1", "city 1"):  # to compile
        time_once(commands[name])
    rounds = [{name: time_once(command) for name, command in commands.items()} for _ in range(ROUNDS)]

    def row(label: str, large: str, small: str, limit: str) -> list[str]:
        runs: list[list[Timing]] = [[each[name] for each in rounds] for name in (large, small)]
        seconds = [min(run.seconds for run in each) for each in runs]
        peak_gb = [max(run.peak_gb for run in each) for each in runs]
        ratios = (f"{a / b:.2f} ({a:.2f} {unit})" for (a, b), unit in ((seconds, "s"), (peak_gb, "GB")))
        return [label, *ratios, limit]

    print_table(
        ["whole command", "time", "peak memory", "limit"],
        [
            row("three sectors / one, pattern file", "pattern 3", "pattern 1", "1.5"),
            row("three sectors / one, parametric", "parametric 3", "parametric 1", "1.5"),
            row(f"check {10 * USUAL_SITES:,} sites / {USUAL_SITES:,}", "table 10", "table 1", "10"),
            row(f"map {10 * USUAL_BUILDINGS:,} buildings / {USUAL_BUILDINGS:,}", "city 10", "city 1", "10"),
            row("map 1 km² of the large city / of the small", "district 10", "district 1", ""),
        ],
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
