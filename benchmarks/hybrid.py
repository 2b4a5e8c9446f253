"""The tables of docs/accuracy.md on the default model. accuracy.py runs them."""

from collections.abc import Iterator
from importlib import import_module
from statistics import NormalDist
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import pandas as pd
from drive_tests import DriveTest, absolute_sets, drive_tests, network_2600
from scipy.optimize import least_squares
from timing import ROOT, print_table

import covmap
from covmap.errors import WarningLog
from covmap.io.tables import read_table
from covmap.job.area import read_area
from covmap.job.job import open_job
from covmap.runs.points import POINT_KEYS, evaluate, read_points

hybrid = import_module("covmap.models.hybrid")  # the attribute of that name is the array function
FITTED = ("OPEN_DB", "CLASS_STEP_DB", "BUILDINGS_DB_PER_DECADE", "TURN_DB")
ENVIRONMENTS = {"Scar Hill": "open", "Iksan": "open", "Recife": "urban"}  # as each set's own notes describe it


class Case(NamedTuple):
    """One set with one study. A set whose radiated power is unknown has its mean error removed."""

    label: str
    place: str
    is_absolute: bool
    arguments: list[dict[str, Any]]  # of `hybrid_db`, by point
    loss_db: np.ndarray  # as measured
    sigma_db: np.ndarray

    def errors_db(self) -> np.ndarray:
        """Predicted less measured received power."""
        errors_db = self.loss_db - [hybrid.hybrid_db(**each) for each in self.arguments]
        return errors_db - (0 if self.is_absolute else errors_db.mean())


def _case(name: str, test: DriveTest, is_absolute: bool, environment: str | None = None) -> Case:
    job = open_job(test.study(environment=environment))
    model, points = job.transmitters[0].outdoor, read_points(read_table(test.points, POINT_KEYS, {}, name), job)
    inputs = {argument: quantity for argument, quantity in model.inputs.items() if argument != "cover"}
    wanted = list(dict.fromkeys([*inputs.values(), "rx_power_dbm", "path_loss_db", "sigma_db"]))
    found = pd.DataFrame(evaluate(read_area(job, points.bounds, WarningLog(())), points, wanted), dtype=float)
    rows = pd.DataFrame({argument: found[quantity] for argument, quantity in inputs.items()}).to_dict("records")
    case = Case(
        name + (f", `{environment}`" if environment else ""),
        name.removesuffix(" north").removesuffix(" south"),
        is_absolute,
        [row | model.options for row in rows],
        (found["path_loss_db"] + found["rx_power_dbm"] - test.points["measured_dbm"]).to_numpy(),
        found["sigma_db"].to_numpy(),
    )
    np.testing.assert_allclose([hybrid.hybrid_db(**each) for each in case.arguments], found["path_loss_db"], atol=0.02)
    return case


def cases() -> Iterator[Case]:
    for name, test in absolute_sets().items():
        yield _case(name, test, True)
        if name in ENVIRONMENTS:
            yield _case(name, test, True, ENVIRONMENTS[name])
    for name, test in drive_tests().items():
        yield _case(name, test, False)


def _rms(errors_db: np.ndarray) -> float:
    return float(np.sqrt(np.mean(errors_db**2)))


def _fit(used: list[Case]) -> dict[str, float]:
    """The constants with the least sum of the cases' mean square errors."""

    def weighted_errors(values: np.ndarray) -> np.ndarray:
        with patch.multiple(hybrid, **dict(zip(FITTED, values, strict=True))):
            return np.concatenate([case.errors_db() / np.sqrt(case.loss_db.size) for case in used])

    return dict(zip(FITTED, least_squares(weighted_errors, [10.0] * len(FITTED), ftol=1e-4).x, strict=True))


def scores() -> None:
    every, rows, shares = list(cases()), [], []
    described = [case for case in every if case.label not in ENVIRONMENTS]  # no fit to land that is known to be wrong
    fits = {place: _fit([c for c in described if c.place != place]) for place in {c.place for c in every}}
    for case in every:
        errors_db = case.errors_db()
        with patch.multiple(hybrid, **fits[case.place]):
            left_out_db = _rms(case.errors_db())
        absolute = ["", "", ""]
        if case.is_absolute:
            shares.append(np.mean(errors_db <= NormalDist().inv_cdf(0.9) * case.sigma_db))
            absolute = [f"{errors_db.mean():+.1f}", f"{case.sigma_db.mean():g}", f"{shares[-1]:.0%}"]
        constants = ", ".join(f"{value:.0f}" for value in fits[case.place].values())
        rows.append([case.label, f"**{left_out_db:.1f}**", constants, f"{_rms(errors_db):.1f}", *absolute])
    heading = ["dB", "RMSE, left out", "that fit's constants", "RMSE, as shipped", "bias", "σ", "reach the 90% level"]
    print_table(heading, rows)
    print(f"A fit to all the sets gives {', '.join(f'{value:.1f}' for value in _fit(described).values())}.")
    print(f"On average {np.mean(shares):.0%} of the points reach the 90% level.")


def continuity() -> None:
    """How far San Francisco's points move, indoors and out, when one input changes a little."""
    study = covmap.Study.load(ROOT / "configs" / "san-francisco.yaml", ["model=auto"])
    masts, bounds = pd.read_csv(study.sites.path).drop_duplicates(["x", "y"]), np.reshape(study.grid.bounds, (2, 2))
    points = pd.DataFrame(np.random.default_rng(0).uniform(*bounds, (3000, 2)), columns=["x", "y"])
    points = pd.concat([points.assign(site=name) for name in masts["id"]])

    def loss_db(frequency_mhz: float, raised_m: float = 0.0, **columns: float) -> pd.Series:
        sites = masts.assign(frequency_mhz=frequency_mhz, **columns)
        sites[sites.filter(like="height").columns] += raised_m
        scene = covmap.Study(sites=sites, buildings=study.buildings, terrain=study.terrain, grid=study.grid)
        return covmap.predict(scene, points)["path_loss_db"]

    bands_mhz, rows = (149, 695, 1990, 2990, 5990, 28_000), []
    changes = {
        "1% of frequency": lambda mhz: loss_db(1.01 * mhz),
        "0.5 m of mast height": lambda mhz: loss_db(mhz, 0.5),
        "`radius_m` of 30 km": lambda mhz: loss_db(mhz, radius_m=30_000),
    }
    before_db = {mhz: loss_db(mhz) for mhz in bands_mhz}
    for label, changed in changes.items():
        rows.append([label, *(f"{(changed(mhz) - before_db[mhz]).abs().quantile(0.9):.2f}" for mhz in bands_mhz)])
    print_table(["nine points in ten move by less than, dB", *(f"{mhz:,} MHz" for mhz in bands_mhz)], rows)


def serving_cells() -> None:
    """Takes the errors on network-2600 apart, by leaving out one doubtful input after another."""
    test, names = network_2600(20_000), ("free-space", "dominant-path", "hybrid")
    steps: dict[str, dict[str, Any]] = {"as given": {}}
    steps["outdoor points only"] = {"indoor": "none"}
    steps["and no terrain diffraction"] = steps["outdoor points only"] | {"diffraction": "none"}
    rows = []
    for label, keys in steps.items():
        found = [covmap.predict(test.study(model=name, **keys), test.points) for name in names]
        errors_db = [each["rx_power_dbm"] - test.points["rsrp_dbm"] for each in found]
        rows.append([label, *(_within_sites(each, test.points["site"]) for each in errors_db)])
    plain_db = (each_db - each["antenna_gain_db"] for each_db, each in zip(errors_db, found, strict=True))
    rows.append(["and isotropic antennas", *(_within_sites(each, test.points["site"]) for each in plain_db)])
    print_table(["standard deviation within sites, dB", *(f"`{name}`" for name in names)], rows)


def _within_sites(errors_db: pd.Series, site: pd.Series) -> str:
    return f"{(errors_db - errors_db.groupby(site).transform('mean')).std():.1f}"
