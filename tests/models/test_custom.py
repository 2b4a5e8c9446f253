"""A user's model gives on the map, and as an array function, what it gives in plain Python."""

import pickle
import warnings
from unittest.mock import patch

import numpy as np
import pytest

from covmap import CovmapWarning, InputError, models
from covmap.models.registry import MODELS
from tests import scenes
from tests.scenes import at, site, study

TOWNS = ("urban", "dense")


@pytest.fixture(autouse=True)
def own_catalogue():
    with patch.dict(MODELS), patch.dict(vars(models)):
        yield


def loss_db(model):
    return at(study(site(frequency_mhz=900), model=model), (100, 0))["path_loss_db"][0]


def in_closure(word):
    return lambda distance_m, env="urban": 120.0 if env == word else 100.0


def is_town(env, kinds=TOWNS):
    return env in kinds


@pytest.mark.parametrize(
    "function",
    [
        lambda distance_m, env="urban": 120.0 if env in ("urban", "dense") else 100.0,
        lambda distance_m, env="urban": 120.0 if env in {"urban", "dense"} else 100.0,
        lambda distance_m, env="urban": 120.0 if env in TOWNS else 100.0,
        lambda distance_m, env="urban": 120.0 if is_town(env=env) else 100.0,
        in_closure("urban"),
    ],
    ids=["tuple", "set", "global", "keyword call", "closure"],
)
def test_strings_compare_as_in_python(function):
    models.register("m")(function)
    assert (loss_db("m"), loss_db({"name": "m", "env": "open"})) == (120, 100)
    assert {*models.m(distance_m=np.ones(1999)), *models.m(distance_m=np.ones(2000))} == {120}


def test_none_stays_none():
    models.register("m")(lambda distance_m, extra=None: 100.0 if extra is None else 100.0 + extra)
    assert (loss_db("m"), loss_db({"name": "m", "extra": 5})) == (100, 105)
    assert {models.m(distance_m=1), *models.m(distance_m=np.ones(2000))} == {100}


def test_a_formula_that_overflows_float32_runs_in_float64():
    models.register("m")(
        lambda distance_m, frequency_mhz: 10 * np.log10((distance_m * frequency_mhz * 1e6) ** 4) - 300.0
    )
    assert loss_db("m") == pytest.approx(40 * np.log10(100 * 900e6) - 300, abs=0.001)


def test_so_does_one_that_overflows_only_with_a_studys_options():
    models.register("m")(lambda distance_m, n=2.0: 10 * np.log10(distance_m**n) - 400.0)
    assert loss_db({"name": "m", "n": 30}) == pytest.approx(200, abs=0.001)


def test_a_model_that_differs_when_compiled_is_refused():
    with pytest.raises(InputError, match="gives 120 dB in Python and 100 dB when compiled, for env=urban, distance_m="):
        models.register("m")(lambda distance_m, env="urban": 120.0 if env > "dense" > "a" < "open" < env else 100.0)
    with pytest.raises(InputError, match="cannot be compiled"):
        models.register("m")(lambda distance_m: scenes.ROOT.stat().st_size)
    assert "m" not in MODELS


@pytest.mark.parametrize(
    ("option", "meant"),
    [
        ("tx_height", "tx_height_m"),
        ("freq_mhz", "frequency_mhz"),
        ("distance_km", "distance_m"),
        ("h_rof_m", "h_roof_m"),
    ],
)
def test_an_option_that_resembles_an_input_is_named(option, meant):
    with pytest.warns(CovmapWarning, match=f"'{option}' is an option.*Did you mean '{meant}'"):
        models.register("m")(eval(f"lambda los, {option}=10.0: 130.0 - {option}"))


def test_ordinary_options_pass_in_silence():
    with warnings.catch_warnings(action="error", category=CovmapWarning):
        models.register("m")(lambda distance_m, offset_db=1.0, wall_db=2.0, wall_loss_db=3.0, n=2.0, loss_db=0.0: 100.0)


def test_a_submodule_does_not_hide_a_model():
    models.register("indoor")(lambda distance_m: 100.0)
    assert models.indoor(distance_m=1) == loss_db("indoor") == 100


@pytest.mark.parametrize("name", ["cost_wi", "cost-wi", "my_town"])
def test_names_that_share_a_function_name_are_refused(name):
    models.register("my-town")(lambda distance_m: 100.0)
    with pytest.raises(InputError, match=f"so '{name}' cannot name another"):
        models.register(name)(lambda distance_m: 100.0)


def test_array_functions_pickle():
    assert pickle.loads(pickle.dumps(models.hata)) is models.hata


@pytest.mark.parametrize(
    ("function", "frequency_mhz"),
    [
        (lambda frequency_mhz: 100.0 if frequency_mhz * 1e-3 <= 1.8 else 115.0, 1800),
        (lambda distance_m, frequency_mhz: 5 * np.log10(1e4 * distance_m**8) + 15 * (frequency_mhz != 868.1), 868.1),
    ],
)
def test_a_comparison_with_the_sites_own_frequency_holds_as_in_python(function, frequency_mhz):
    models.register("m")(function)
    found = at(study(site(frequency_mhz=frequency_mhz), model="m"), (100, 0))
    assert found["path_loss_db"][0] == pytest.approx(100, abs=0.01)


WALLS_DB = np.array([0.0, 5.0, 9.0, 12.0])


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda los: 120.0 if los is False else 100.0, "for los=False.*rather than `is`"),
        (lambda wall_count: 100.0 + WALLS_DB[int(wall_count)], "out of bounds.*wall_count=.*Limit the index"),
        (lambda distance_m: np.interp(distance_m, WALLS_DB, WALLS_DB), "cannot be compiled"),
    ],
)
def test_python_that_compiled_code_would_misread_is_refused(function, cause):
    with pytest.raises(InputError, match=cause):
        models.register("m")(function)


def test_a_model_with_no_value_for_some_links_gets_a_warning():
    with pytest.warns(CovmapWarning, match="gives nan for tx_height_m=.*count as not covered"):
        models.register("m")(lambda tx_height_m, h_roof_m: 120.0 - 18.0 * np.log10(tx_height_m - h_roof_m))
