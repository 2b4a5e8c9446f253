"""Checks that this checkout gives the same pixels as another installation of covmap, such as a release.

    python benchmarks/identical.py OTHER/.venv/bin/python [WORD ...]

Each installation maps every case in a process of its own. WORDs select cases by name. The other installation's results
are kept in out/identical, so delete that folder when it changes.

Both compile into an empty kernel cache. Numba compiles operators such as `**` once per process, with the flags of the
first kernel that uses them, so kernels that were compiled in another order can differ in the last bit.
"""

import os
import pickle
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

ROOT = Path(__file__).parents[1]
KEPT = ROOT / "out" / "identical"
SMALL = ["grid.resolution_m=6", "layers=all"]
OUTDOOR_MODELS = (
    *("free-space", "hata", "extended-hata", "okumura", "cost-wi", "p1411-rooftop", "berg", "dominant-path"),
    *("{name: tr38901, scenario: UMi}", "{name: winner2, scenario: B1}", "multi-wall"),
)
ENTRY_MODELS = ("none", "p2109", "tr38901-o2i", "cost231-o2i", "okamoto", "miura", "de-toledo", "de-jong")
Values = dict[str, Any]


def load(config: str, *settings: str) -> Any:
    import covmap

    return covmap.Study.load(ROOT / "configs" / f"{config}.yaml", ["sweep=null", *settings])


def mapped(config: str, *settings: str, **options: Any) -> Values:
    import covmap

    result = covmap.run(load(config, *settings), **options)
    figures = ("covered_share", "flags", "buildings", "sites", "floors", "carriers", "zones", "demand")
    return dict(result) | {f"summary {key}": result.summary.get(key) for key in figures}


def with_warm_cache() -> Values:
    import covmap

    mapped("network", *SMALL, cache=(cache := covmap.Cache()))
    return mapped("network", *SMALL, "sites.override.tilt_deg=7", cache=cache)


def on_dask() -> Values:
    from distributed import Client

    with Client(n_workers=2, threads_per_worker=1, dashboard_address=None) as client:
        return mapped("network", "grid.resolution_m=3", client=client)


def with_rasters(folder: Path, *settings: str) -> Values:
    """Land cover and a street width, both made from the DEM."""
    import rasterio

    with rasterio.open(ROOT / "data" / "san-francisco" / "terrain.tif") as dem:
        profile, elevation_m = dem.profile | {"nodata": None}, np.nan_to_num(dem.read(1, masked=True).filled(0))
    for name, values in (
        ("cover", np.take([80, 50, 30, 10], elevation_m.astype(int) // 9 % 4)),
        ("width", 9 + elevation_m),
    ):
        with rasterio.open(folder / f"{name}.tif", "w", **profile) as out:
            out.write(values.astype(profile["dtype"]), 1)
    cover = f"clutter={{path: {folder / 'cover.tif'}, preset: worldcover}}"
    return mapped("san-francisco", *SMALL, cover, f"geometry.street_width_m={folder / 'width.tif'}", *settings)


def points() -> Values:
    x_m, y_m = np.random.default_rng(0).uniform((551300, 4183600), (552300, 4184300), (600, 2)).T
    return {"x": x_m, "y": y_m, "height_m": np.resize([1.5, 1.5, 9.0], x_m.size)}


def predicted(model: str) -> Values:
    import covmap

    return dict(covmap.predict(load("san-francisco", f"model={model}"), points()).drop(columns="site").astype(float))


def calibrated(folder: Path) -> Values:
    import covmap

    truth = covmap.predict(load("san-francisco", "model=dominant-path"), points() | {"height_m": 1.5})
    levels = truth[["x", "y", "site"]].assign(measured_dbm=truth["rx_power_dbm"] - 30 + 5 * np.sin(truth["x"] / 60))
    fit = covmap.calibrate(load("san-francisco", *SMALL), levels.dropna(), folder / "fit", overwrite=True)
    return dict(covmap.run(fit.study))


def planned() -> Values:
    import covmap

    chosen = covmap.plan(load("planning"), count=3)
    tuned = covmap.plan(load("network", "grid.resolution_m=10"), tune="tilt", tune_for="sinr")
    return {"chosen": list(chosen.sites["id"]), "tilts": tuned.sites["tilt_deg"], **covmap.failures(chosen.study)}


def cases(folder: Path) -> Iterator[tuple[str, Callable[[], Values]]]:
    for config in sorted(path.stem for path in (ROOT / "configs").glob("*.yaml")):
        yield f"config {config}", partial(mapped, config)
        yield f"config {config}, all layers", partial(mapped, config, "layers=all")
    for model in OUTDOOR_MODELS:
        yield f"model {model}", partial(mapped, "san-francisco", *SMALL, f"model={model}")
    for model in ("free-space", "okumura", "cost-wi"):
        yield f"land cover, {model}", partial(with_rasters, folder, f"model={model}")
    for model in ENTRY_MODELS:
        yield f"entry {model}", partial(mapped, "department-store", "grid.resolution_m=1", f"indoor={model}")
    for model in ("cost-wi", "dominant-path"):
        yield f"points, {model}", partial(predicted, model)
    yield "floors", partial(mapped, "helsinki", *SMALL, "receiver.floors=all")
    yield "floor plan, corner paths", partial(mapped, "office", "grid.resolution_m=0.4", "model=dominant-path")
    yield "overrides", partial(mapped, "san-francisco", *SMALL, "geometry={h_roof_m: 15, los: false}")
    yield "bands", partial(mapped, "network", *SMALL, "network.per_site=[sinr]", "receiver.floors=[0,3]")
    yield "fading", partial(mapped, "network", *SMALL, "fading={name: rice, k_db: 6}", "receiver.reliability=0.9")
    yield "calibration", partial(calibrated, folder)
    yield "plan", planned
    yield "warm cache", with_warm_cache
    yield "dask", on_dask


def difference(ours: Any, theirs: Any) -> str:
    """Empty if the two are identical."""
    if not hasattr(ours, "shape"):
        return "" if ours == theirs else "differs"
    ours, theirs = np.asarray(ours), np.asarray(theirs)
    if ours.shape != theirs.shape:
        return f"shape {ours.shape} for {theirs.shape}"
    if not (wrong := (ours != theirs) & ((ours == ours) | (theirs == theirs))).any():
        return ""
    return (
        f"{wrong.mean():.3%} of values differ, by up to {np.abs(ours[wrong] - theirs[wrong].astype(float)).max():.2g}"
    )


def main(other_python: str, *words: str) -> int:
    """With ``--save`` in place of the other Python, only store this installation's results."""
    warnings.simplefilter("ignore")
    KEPT.mkdir(parents=True, exist_ok=True)
    if other_python != "--save":
        environment = os.environ | {"PYTHONPATH": ""}
        subprocess.run([other_python, __file__, "--save", *words], check=True, env=environment)
    failures = 0
    with tempfile.TemporaryDirectory() as folder:
        os.environ["COVMAP_CACHE_DIR"] = folder
        for name, compute in cases(Path(folder)):
            path = KEPT / f"{''.join(filter(str.isalnum, name))}.pickle"
            if words and not any(word in name for word in words):
                continue
            if other_python == "--save":
                path.exists() or path.write_bytes(pickle.dumps(compute()))
                continue
            ours, theirs = compute(), pickle.loads(path.read_bytes())
            found = [f"{key}: {why}" for key in theirs if (why := difference(ours.get(key), theirs[key]))]
            print(f"{name}: {'; '.join(found) or 'identical'}", flush=True)
            failures += bool(found)
    return failures


if __name__ == "__main__":
    sys.exit(bool(main(*sys.argv[1:])))
