"""The main job: COST-Walfisch-Ikegami with full geometry on 4 x 4 km of Tokyo at 1 m."""

import shutil
import sys
import tempfile
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from timing import (
    DATA,
    Command,
    baseline_formula_s,
    covmap_run,
    print_table,
    quickest_s,
    require,
    time_in_turns,
    time_once,
)

BUILDINGS = require(DATA / "tokyo" / "buildings.parquet")
BOUNDS = (380_100, 3_947_700, 384_100, 3_951_700)
CENTRE = (382_100, 3_949_700)
FURTHER_MASTS = 24  # enough for their time to stand well clear of the noise in the rest


def study(masts: int = 1, resolution_m: float = 1, **keys: Any) -> dict[str, Any]:
    """One mast in the middle, and up to 24 round it. Each covers the whole grid."""
    offsets_m = sorted(product(range(-1600, 1601, 800), repeat=2), key=any)
    return {
        "buildings": BUILDINGS,
        "sites": [
            {"x": CENTRE[0] + east, "y": CENTRE[1] + north, "height_m": 40, "frequency_mhz": 1800, "eirp_dbm": 58}
            for east, north in offsets_m[:masts]
        ],
        "grid": {"resolution_m": resolution_m, "bounds": BOUNDS},
        "model": "cost-wi",
        "layers": ["rx_power"],
        "outputs": [],
    } | keys


def write_hills(path: Path, cell_m: float, margin_m: float) -> Path:
    """Made-up hills, 100 m from trough to crest."""
    cells = round((BOUNDS[2] - BOUNDS[0] + 2 * margin_m) / cell_m)
    y_m, x_m = (np.ogrid[:cells, :cells][k] * cell_m - margin_m for k in (0, 1))
    ground_m = 60 + 40 * np.sin(x_m / 300) * np.cos(y_m / 410) + 12 * np.sin(x_m / 90 + y_m / 130)
    transform = rasterio.Affine(cell_m, 0, BOUNDS[0] - margin_m, 0, -cell_m, BOUNDS[3] + margin_m)
    with rasterio.open(path, "w", "GTiff", cells, cells, 1, "EPSG:32654", transform, "float32") as out:
        out.write(ground_m.astype("float32"), 1)
    return path


def main(folder: Path) -> None:
    hills, many = write_hills(folder / "hills.tif", 5, 500), 1 + FURTHER_MASTS
    commands: dict[str, Command] = {
        "baseline": [sys.executable, Path(__file__).with_name("baseline.py"), BUILDINGS, folder / "baseline.tif"],
        "help": [sys.executable, "-m", "covmap", "--help"],
    }
    for ground, keys in {"flat": {}, "hilly": {"terrain": hills}}.items():
        commands[ground] = covmap_run(folder, ground, study(**keys))
        commands[f"{ground} many"] = covmap_run(folder, f"{ground}-many", study(many, **keys))
        commands[f"{ground} fine"] = covmap_run(folder, f"{ground}-fine", study(resolution_m=0.5, **keys))
    commands["serial"] = covmap_run(folder, "serial", study(), threads=1)
    commands["serial many"] = covmap_run(folder, "serial-many", study(many), threads=1)
    if shutil.which("gdal_viewshed"):
        observer = ["-ox", CENTRE[0], "-oy", CENTRE[1], "-oz", 40, "-tz", 1.5]
        commands["viewshed"] = [
            "gdal_viewshed",
            "-q",
            *observer,
            write_hills(folder / "hills-1m.tif", 1, 0),
            folder / "seen.tif",
        ]
    formula_s = baseline_formula_s()
    timings = time_in_turns(commands)
    seconds = {name: quickest_s(runs) for name, runs in timings.items()}
    formula_s = min(formula_s, baseline_formula_s())

    def per_mast_s(name: str) -> float:
        return (seconds[f"{name} many"] - seconds[name]) / FURTHER_MASTS

    def ratio(time_s: float, reference_s: float) -> str:
        return f"{time_s / reference_s:.2f} ({time_s:.2f} s)"

    def peak(*names: str) -> str:
        return f"{max(run.peak_gb for name in names for run in timings[name]):.2f} GB"

    grounds = ("flat", "hilly")
    print(f"Baseline: the formula takes {formula_s:.2f} s, and the whole script {seconds['baseline']:.2f} s.\n")
    print_table(
        ["", *grounds, "limit", "aim"],
        [
            ["each further mast / the formula", *(ratio(per_mast_s(g), formula_s) for g in grounds), "1.5", "0.5"],
            [
                "one site, whole command / the script",
                *(ratio(seconds[g], seconds["baseline"]) for g in grounds),
                "4",
                "2",
            ],
            ["0.5 m pixels / 1 m pixels", *(ratio(seconds[f"{g} fine"], seconds[g]) for g in grounds), "4.5", ""],
            ["peak memory, any of these", *(peak(g, f"{g} many", f"{g} fine") for g in grounds), "1.5 GB", ""],
        ],
    )
    cold = time_once(commands["hilly"], COVMAP_CACHE_DIR=str(folder / "cold"))
    rows = [
        ["one thread / two, for each further mast", f"{per_mast_s('serial') / per_mast_s('flat'):.2f}", "aim 1.8"],
        ["one thread / two, whole command for one site", f"{seconds['serial'] / seconds['flat']:.2f}", ""],
        [
            "compiling on a first run, with buildings and terrain",
            f"{cold.seconds - seconds['hilly']:.0f} s",
            "limit 30 s",
        ],
        ["`covmap --help`", f"{seconds['help']:.2f} s", "limit 0.5 s"],
    ]
    if "viewshed" in seconds:
        rows.append(["`gdal_viewshed` on the hilly grid / the formula", ratio(seconds["viewshed"], formula_s), ""])
    print_table(["", "measured", "target"], rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
