"""A 100 x 100 m floor with 2,000 walls and 20 access points at 0.1 m, beside shapely's STRtree."""

import timeit

import geopandas as gpd
import numpy as np
import shapely
from timing import print_table

import covmap

SAMPLES = 20_000


def main() -> None:
    random = np.random.default_rng(0)
    column, row, upright = np.unravel_index(random.choice(40 * 40 * 2, 2000, replace=False), (40, 40, 2))
    starts_m = 2.5 * np.column_stack([column, row])  # sides of the rooms in a 2.5 m grid
    walls = shapely.linestrings(np.stack([starts_m, starts_m + 2.5 * np.column_stack([1 - upright, upright])], axis=1))
    masts_m = random.uniform(0, 100, (20, 2))
    study = covmap.Study(
        floor_plan=gpd.GeoDataFrame(
            {"material": random.choice(["plasterboard", "brick", "glass"], 2000)}, geometry=walls
        ),
        sites=[{"x": x, "y": y, "height_m": 2.5, "frequency_mhz": 2400, "eirp_dbm": 20} for x, y in masts_m],
        grid={"resolution_m": 0.1, "bounds": (0, 0, 100, 100)},
        layers=["rx_power"],
    )
    links = len(masts_m) * 1000**2
    own_s = {
        threads: min(timeit.repeat(lambda n=threads: covmap.run(study, threads=n), number=1, repeat=3)) / links
        for threads in (1, 2)
    }

    mast, points_m = random.integers(0, 20, SAMPLES), (random.integers(0, 1000, (SAMPLES, 2)) + 0.5) / 10
    rays, tree = shapely.linestrings(np.stack([masts_m[mast], points_m], axis=1)), shapely.STRtree(walls)
    peer_s = min(timeit.repeat(lambda: tree.query(rays, "intersects"), number=1, repeat=2)) / SAMPLES
    exact = np.bincount(tree.query(rays, "intersects")[0], minlength=SAMPLES)
    found = covmap.predict(study, {"x": points_m[:, 0], "y": points_m[:, 1], "site": mast + 1}).wall_count
    rows = [
        [f"covmap on {threads}", f"{each * 1e9:.0f} ns", f"{peer_s / each:.0f}"]
        for threads, each in zip(("one thread", "two"), own_s.values(), strict=True)
    ]
    print_table(
        ["", "per link", "times faster than STRtree (limit 100)"], [*rows, ["STRtree", f"{peer_s * 1e9:,.0f} ns", "1"]]
    )
    print(f"The counts agree on {np.mean(found == exact):.1%} of {SAMPLES:,} random links.\n")


if __name__ == "__main__":
    main()
