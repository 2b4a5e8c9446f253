"""A real network: 283 cells over 3 x 3 km at 5 m, each with a radius of 3 km, to best server and SINR."""

import math
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from baseline import PIXELS
from timing import DATA, baseline_formula_s, covmap_run, print_table, quickest_s, require, time_in_turns

FOLDER = require(DATA / "network-2600")
BOUNDS = (409_000, 3_391_000, 412_000, 3_394_000)
RESOLUTION_M, RADIUS_M = 5, 3000
MIN_HEIGHT_M = 3  # twelve cells are listed as 0 m high


def read_cells() -> pd.DataFrame:
    """The table has no bandwidth or antenna. These are 20 MHz LTE, with 1,200 subcarriers, and 17 dBi panels."""
    cells = pd.read_csv(FOLDER / "cells.csv")
    columns = {
        "id": cells["Cell Index"],
        "x": cells["Cell X"],
        "y": cells["Cell Y"],
        "height_m": cells["Height"].clip(lower=MIN_HEIGHT_M),
        "frequency_mhz": cells["Frequency Band"],
        "power_dbm": cells["RS Power"] + 10 * math.log10(1200),
        "azimuth_deg": cells["Azimuth"],
        "tilt_deg": cells["Mechanical Downtilt"],
        "electrical_tilt_deg": cells["Electrical Downtilt"],
    }
    return pd.DataFrame(columns).assign(gain_dbi=17, bandwidth_mhz=20, radius_m=RADIUS_M)


def study(cells: pd.DataFrame, *layers: str) -> dict[str, Any]:
    return {
        "buildings": {"path": FOLDER / "building_height_5m.tif"},
        "terrain": {"path": FOLDER / "altitude_5m.tif", "fill_voids_m": 500},
        "sites": cells.to_dict("records"),
        "grid": {"crs": "local", "resolution_m": RESOLUTION_M, "bounds": BOUNDS},
        "model": "cost-wi",
        "network": "lte",
        "layers": layers,
        "outputs": [],
    }


def count_links(cells: pd.DataFrame) -> int:
    """The pairs of a cell and a pixel within its radius."""
    x_m, y_m = (np.arange(BOUNDS[k] + RESOLUTION_M / 2, BOUNDS[k + 2], RESOLUTION_M) for k in (0, 1))
    return sum(int((np.hypot(x_m - x, y_m[:, None] - y) <= RADIUS_M).sum()) for x, y in cells[["x", "y"]].to_numpy())


def main(folder: Path) -> None:
    cells = read_cells()
    studies = {
        "best server and SINR": study(cells, "best_server", "sinr"),
        "best server alone": study(cells, "best_server"),
    }
    timings = time_in_turns(
        {name: covmap_run(folder, f"study-{k}", keys) for k, (name, keys) in enumerate(studies.items())}
    )
    links, baseline_ns = count_links(cells), baseline_formula_s() / PIXELS**2 * 1e9
    antennas = len(cells.groupby(["x", "y", "height_m"]))
    print(f"{len(cells)} cells at {antennas} antenna positions make {links / 1e6:.0f} million links.")
    print(f"The NumPy formula takes {baseline_ns:.1f} ns a pixel.\n")
    rows = []
    for name, runs in timings.items():
        link_ns, peak_gb = quickest_s(runs) / links * 1e9, max(run.peak_gb for run in runs)
        ratio = f"{link_ns / baseline_ns:.2f} ({link_ns:.0f} ns)"
        rows.append([name, f"{quickest_s(runs):.1f} s", ratio, f"{peak_gb:.2f} GB"])
    print_table(["whole command", "time", "per pixel and cell / the formula", "peak memory (limit 2 GB)"], rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
