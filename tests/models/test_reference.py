"""Every model function against the published and hand-computed values of reference.csv."""

import csv
import json

import numpy as np
import pytest

from covmap import models
from covmap._jit.fuse import Formula, Loop
from covmap.models.registry import MODELS
from tests.scenes import ROOT

REFERENCE = ROOT / "tests" / "models" / "reference.csv"
# The sheet's name for an input: ours, and the factor to our unit.
NAMES = {
    **dict.fromkeys(("d_m", "d2d_m", "d3d_m"), ("distance_m", 1)),
    **dict.fromkeys(("d_km", "x_km"), ("distance_m", 1000)),
    "f_mhz": ("frequency_mhz", 1),
    "f_ghz": ("frequency_mhz", 1000),
    "d1_km": ("d1_m", 1000),
    "d2_km": ("d2_m", 1000),
    "hb_m": ("tx_height_m", 1),
    "mast_m": ("tx_height_m", 1),
    "hm_m": ("rx_height_m", 1),
    "h_m": ("rx_height_m", 1),
    "z_m": ("elevation_m", 1),
    "hroof_m": ("h_roof_m", 1),
    "b_m": ("building_separation_m", 1),
    "w_m": ("street_width_m", 1),
    "l_m": ("built_length_m", 1),
    "phi_deg": ("street_angle_deg", 1),
    "lout_db": ("outdoor_loss_db", 1),
    "din_m": ("indoor_depth_m", 1),
}


def rows():
    with REFERENCE.open(encoding="utf-8") as file:  # P.1546 has tests of its own
        known = [row for row in csv.DictReader(file) if row["id"] in MODELS and not row["id"].startswith("p1546")]
    return [pytest.param(row, id=row["id"]) for row in known]


def arguments(row):
    ours = {}
    for name, value in json.loads(row["inputs"]).items():
        name, factor = (name, 1) if name in MODELS[row["id"]].parameters else NAMES[name]
        ours[name] = value if factor == 1 else np.multiply(value, factor)
    return ours


@pytest.mark.interpreted
@pytest.mark.parametrize("row", rows())
def test_the_function(row):
    value = getattr(models, row["id"].replace("-", "_"))(**arguments(row))
    assert value == pytest.approx(float(row["expected"]), abs=float(row["tolerance"]))


def mapped(row):
    model = MODELS[row.values[0]["id"]]
    return model.kind != "term" and not model.whole


@pytest.mark.parametrize("row", list(filter(mapped, rows())))
def test_the_float32_kernel(row):
    model = MODELS[row["id"]]
    values = {name: parameter.default for name, parameter in model.parameters.items()} | arguments(row)
    loop = Loop({"loss": Formula.of(model.function)}, ["loss"], values)
    exact_db = getattr(models, row["id"].replace("-", "_"))(**arguments(row))
    assert loop(loop.pack(values), {}, 1)["loss"][0] == pytest.approx(exact_db, abs=0.002)
