"""Lets users enter their own formulas in the catalogue."""

import math
import re
import warnings
from collections.abc import Callable, Iterable, Mapping
from functools import lru_cache
from inspect import Parameter
from itertools import compress
from types import FunctionType
from typing import Any

import numpy as np
from numba.core.errors import NumbaError

from covmap._jit import Array
from covmap._jit.fuse import Formula, Loop
from covmap.errors import CovmapWarning, InputError, nearest, unknown
from covmap.models.arguments import LINK_INPUTS, parameters_of
from covmap.models.arrays import publish
from covmap.models.registry import MODELS, Decorated, Function, Model, Ranges

_TEST_LINKS = 256
_TEST_RANGES = {
    "frequency_mhz": (10.3, 297_000),
    "distance_m": (1.03, 997_000),
    "_deg": (1.03, 89.7),
    "_m": (1.03, 297),
    "_db": (1.03, 197),
}
_FROM_ZERO = ("wall_count", "floors_crossed", "indoor_depth_m")
_ALLOWED = "Keep to arithmetic, `if`, `==` rather than `is`, and the scalar functions of math and NumPy."
_UNIT = re.compile(r"_(m|km|ft|hz|khz|mhz|ghz|deg|rad|db)$")


def register(
    name: str, *, ranges: Ranges | None = None, sigma_db: float | None = None, source: str = "the user's own"
) -> Callable[[Decorated], Decorated]:
    """A decorator that makes a scalar function a model, which a study can then name.

    The function returns a loss in dB. Arguments named as in `covmap.models.arguments.LINK_INPUTS` are fed
    from the scene, and any others are the model's options. It is compiled, so it may use arithmetic,
    ``if``, `math`, NumPy's scalar functions and other such functions. The compiled function is compared with
    plain Python on 256 links, and is refused if the two differ by more than 0.01 dB.

    Parameters
    ----------
    ranges
        Where it is valid, as ``{"frequency_mhz": (700, 900)}``. Pixels outside are flagged.
    sigma_db
        Its shadow fading standard deviation, for the outage layer of a study that gives none.

    Examples
    --------
    >>> from numpy import log10
    >>> @register("my-town", ranges={"frequency_mhz": (800, 900)})
    ... def my_town(distance_m, los, offset_db=32.0):
    ...     return offset_db + (21.0 if los else 34.0) * log10(distance_m)
    """

    def constant_sigma_db(own_sigma_db: float = sigma_db or 0.0) -> float:
        return own_sigma_db

    def enter(function: Decorated) -> Decorated:
        _check_name(name)
        plain = getattr(function, "py_func", function)
        if not isinstance(plain, FunctionType):
            raise InputError(f"{name}: a model must be a plain function, not {type(function).__name__}.")
        sigma = None if sigma_db is None else constant_sigma_db
        entry = Model(name, plain, "outdoor", source, ranges or {}, sigma=sigma)
        for argument in entry.ranges.keys() - entry.parameters.keys() - {"frequency_mhz", "distance_m"}:
            raise InputError(f"{name}: ranges: {unknown('argument', argument, entry.parameters)}")
        defaults = {key: each.default for key, each in entry.options.items() if key in entry.parameters}
        if Parameter.empty not in defaults.values():  # otherwise it is checked with a study's options
            needs_float64(entry, defaults)
        for option in defaults:
            if meant := _input_like(option, LINK_INPUTS.keys() - entry.parameters.keys()):
                message = f"{name}: '{option}' is an option, and is not fed from the scene. Did you mean '{meant}'?"
                warnings.warn(message, CovmapWarning, stacklevel=2)
        MODELS[name] = entry
        publish(entry)
        return function

    return enter


def _check_name(name: str) -> None:
    if not re.fullmatch(r"[a-z][a-z0-9_-]*", name) or name in ("auto", "none", "register"):
        raise InputError(f"'{name}' cannot name a model. Use lower-case letters, digits and hyphens; not auto or none.")
    for other, model in MODELS.items():
        if other.replace("-", "_") == name.replace("-", "_") and (model.is_built_in or other != name):
            whose = "one of covmap's own models" if model.is_built_in else "already registered"
            raise InputError(f"'{other}' is {whose}, so '{name}' cannot name another. Choose another name.")


def _input_like(option: str, inputs: Iterable[str]) -> str | None:
    """The input that an option's name resembles: misspelt, cut short, or with another unit or none."""
    stems, stem = {_UNIT.sub("", name): name for name in sorted(inputs)}, _UNIT.sub("", option)
    abbreviated = (each for each in stems if "_" not in each and len(stem) > 3 and each.startswith(stem))
    return stems.get(nearest(stem, stems, 0.88) or next(abbreviated, ""))


def needs_float64(model: Model, options: Mapping[str, Any]) -> bool:
    """Whether a user's model, with these options, agrees with plain Python only when it is compiled in float64.

    Raises `InputError` if it cannot be compiled, or differs from Python in both precisions.
    """
    options = {key: value for key, value in options.items() if key in model.parameters}
    is_checked = not (model.is_built_in or model.profile_argument)
    return is_checked and _needs_float64(model.name, model.function, tuple(options.items()))


@lru_cache
def _needs_float64(name: str, function: Function, options: tuple[tuple[str, Any], ...]) -> bool:
    constants, random = dict(options), np.random.default_rng(0)
    links = {key: _test_values(key, random) for key in parameters_of(function) if key not in constants}
    rows = [{key: values[k].item() for key, values in links.items()} for k in range(_TEST_LINKS)]
    outcomes = [_in_python(name, function, constants | row) for row in rows]
    valid = np.array([isinstance(each, float) and math.isfinite(each) for each in outcomes])
    if not valid.all():
        k = int(valid.argmin())
        message = f"{name}: gives {outcomes[k]!r} for {_spelt(constants | rows[k])}. Such links count as not covered."
        warnings.warn(message, CovmapWarning, stacklevel=2)
    expected_db, rows = np.array(outcomes, object)[valid].astype(float), list(compress(rows, valid))
    links = {key: values[valid].astype(np.float32) for key, values in links.items()}
    for is_wide in (False, True):
        try:
            loop = Loop({"the loss": Formula.of(function)._replace(needs_float64=is_wide)}, ["the loss"], constants)
            with np.errstate(all="ignore"):
                found_db = loop(loop.pack(constants), links, len(rows))["the loss"]
        except (NumbaError, RuntimeError, TypeError, ValueError, ArithmeticError) as error:
            causes = [line.strip() for line in str(error).splitlines() if line.strip() and "pipeline" not in line]
            raise InputError(f"{name}: cannot be compiled: {''.join(causes[:1])} {_ALLOWED}") from error
        if not (differs := ~np.isclose(found_db, expected_db, rtol=1e-5, atol=0.01)).any():
            return is_wide
    k = int(differs.argmax())
    results = f"{expected_db[k]:.6g} dB in Python and {found_db[k]:.6g} dB when compiled"
    raise InputError(f"{name}: gives {results}, for {_spelt(constants | rows[k])}. {_ALLOWED}")


def _spelt(arguments: Mapping[str, Any]) -> str:
    return ", ".join(f"{key}={format(value, '.6g' * isinstance(value, float))}" for key, value in arguments.items())


def _test_values(argument: str, random: np.random.Generator) -> Array:
    """Values of one link input, from the least to the greatest that a map is likely to feed."""
    if argument in ("los", "entrance_lit"):
        return random.random(_TEST_LINKS) < 0.5
    low, high = next((span for ending, span in _TEST_RANGES.items() if argument.endswith(ending)), (1, 100))
    values = np.geomspace(low, high, _TEST_LINKS, dtype=np.float32)
    return random.permutation(np.floor(values) - 1 if argument in _FROM_ZERO else values)


def _in_python(name: str, function: Function, arguments: dict[str, Any]) -> float | Exception:
    """The loss, or the error that the function raises. Compiled code would not notice an index out of range."""
    try:
        with np.errstate(all="ignore"):
            return float(function(**arguments))
    except IndexError as error:
        raise InputError(f"{name}: {error}, for {_spelt(arguments)}. Limit the index with min().") from None
    except Exception as error:
        return error
