"""Planning in central Tokyo: choosing 20 of 500 roofs, and changing one tilt among 30 masts."""

import json
import sys
import tempfile
import warnings
from pathlib import Path
from time import perf_counter
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
from timing import DATA, ROUNDS, covmap_run, print_table, quickest_s, require, time_in_turns

import covmap

BUILDINGS = require(DATA / "tokyo" / "buildings.parquet")
BOUNDS = (380_100, 3_947_700, 384_100, 3_951_700)
CANDIDATES, COUNT, RANDOM_CHOICES, MASTS = 500, 20, 100, 30
RADIO = {"height_above_roof_m": 3, "frequency_mhz": 1800}


def roofs(count: int) -> list[dict[str, Any]]:
    """Drawn at random from the roofs of 100 m² and 20 m or more; the tallest first."""
    town = gpd.read_parquet(BUILDINGS).cx[BOUNDS[0] + 50 : BOUNDS[2] - 50, BOUNDS[1] + 50 : BOUNDS[3] - 50]
    town = town[town.is_valid & (town.area >= 100) & (town["height"] >= 20)].sample(count, random_state=0)
    points = town.sort_values("height", ascending=False).representative_point()
    return [{"id": f"R{k}", "x": point.x, "y": point.y, **RADIO} for k, point in enumerate(points)]


def study(sites: list[dict[str, Any]], resolution_m: float, **keys: Any) -> dict[str, Any]:
    grid = {"resolution_m": resolution_m, "bounds": BOUNDS}
    return {"buildings": BUILDINGS, "sites": sites, "grid": grid, "model": "cost-wi", "outputs": []} | keys


def choosing(folder: Path) -> None:
    sites, keys = (
        [roof | {"eirp_dbm": 46, "radius_m": 1000} for roof in roofs(CANDIDATES)],
        {"receiver": {"threshold_dbm": -80}},
    )
    mapping = covmap_run(folder, "all", study(sites, 5, **keys))
    planning = [sys.executable, "-m", "covmap", "plan", folder / "all.yaml", "--count", COUNT, "--threads", 2]
    timings = time_in_turns({"map": mapping, "plan": [*planning, "--out", folder / "plan", "--overwrite"]})
    map_s, plan_s = quickest_s(timings["map"]), quickest_s(timings["plan"])
    promise, cache = json.loads((folder / "plan" / "plan.json").read_text()), covmap.Cache(most_gb=3)

    def share(picks: Any) -> float:
        chosen = covmap.Study(**study([sites[k] for k in picks], 5, layers=["coverage"], **keys))
        return covmap.run(chosen, cache=cache).summary["covered_share"]

    rng = np.random.default_rng(0)
    at_random = [share(rng.choice(CANDIDATES, COUNT, replace=False)) for _ in range(RANDOM_CHOICES)]
    print_table(
        [f"{COUNT} of {CANDIDATES} roofs, 4 x 4 km at 5 m", "measured", "target"],
        [
            ["`plan` / `run` of them all", f"{plan_s / map_s:.2f} ({plan_s:.1f} s / {map_s:.1f} s)", "at most 2"],
            ["peak memory of `plan`", f"{max(run.peak_gb for run in timings['plan']):.2f} GB", ""],
            ["covered, as promised", f"{promise['covered_share']:.2%}", ""],
            [
                "covered, by running the plan",
                f"{covmap.run(folder / 'plan/study.yaml').summary['covered_share']:.2%}",
                "the same",
            ],
            ["no choice covers more than", f"{promise['most_share']:.2%}", ""],
            [f"the best of {RANDOM_CHOICES} random choices", f"{max(at_random):.2%}", "less"],
            [f"the {COUNT} tallest", f"{share(range(COUNT)):.2%}", "less"],
        ],
    )


def retilting(resolution_m: float, layers: list[str]) -> list[str]:
    """Every round tries a new tilt, so that sector's gain is never in the cache."""
    sector = {"eirp_dbm": 58, "tilt_deg": 6.0, "bandwidth_mhz": 20, "radius_m": 1500}
    masts = roofs(MASTS)
    sites = pd.DataFrame(
        mast | sector | {"id": f"{mast['id']}-{k}", "azimuth_deg": 120 * k} for mast in masts for k in range(3)
    )
    cache, seconds = covmap.Cache(), {"fresh": [], "reused": []}
    for turn in range(ROUNDS + 1):
        sites.loc[0, "tilt_deg"], results = turn, []
        for name, kept in (("fresh", None), ("reused", cache)):
            start = perf_counter()
            results.append(covmap.run(covmap.Study(**study(sites, resolution_m, layers=layers)), threads=2, cache=kept))
            seconds[name].append(perf_counter() - start)
        if not all(np.array_equal(*(result[name] for result in results), equal_nan=True) for name in layers):
            sys.exit("The cache changed some pixels.")
    fresh_s, reused_s = (min(each[1:]) for each in seconds.values())
    return [
        f"{resolution_m:g} m: {', '.join(layers)}",
        f"{fresh_s:.2f} s",
        f"{reused_s:.3f} s",
        f"{fresh_s / reused_s:.1f}",
    ]


if __name__ == "__main__":
    warnings.simplefilter("ignore", covmap.CovmapWarning)
    with tempfile.TemporaryDirectory() as scratch:  # first: a command's peak memory starts from this process's
        choosing(Path(scratch))
    usual = ["rx_power", "path_loss", "coverage", "outage"]
    print_table(
        [f"one tilt changed among {MASTS} masts of 3 sectors", "fresh", "with the cache", "ratio (target 10)"],
        [retilting(*case) for case in ((5, usual), (2, usual), (5, [*usual, "best_server", "sinr"]))],
    )
