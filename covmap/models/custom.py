"""Lets users enter their own formulas in the catalogue."""

import re
from collections.abc import Callable
from types import FunctionType

from numba.core.errors import NumbaError

from covmap._jit.fuse import Loop, Step
from covmap.errors import InputError, unknown
from covmap.models.registry import MODELS, Formula, Model, Ranges


def register(
    name: str, *, ranges: Ranges | None = None, sigma_db: float | None = None, source: str = "the user's own"
) -> Callable[[Formula], Formula]:
    """A decorator that makes a scalar function a model, which a study can then name.

    The function returns a loss in dB. Arguments named as in `covmap.models.arguments.LINK_INPUTS` are fed
    from the scene, and any others are the model's options. It is compiled, so it may use arithmetic,
    ``if``, `math`, NumPy's scalar functions and other such functions.

    Parameters
    ----------
    ranges
        Where it is valid, as ``{"frequency_mhz": (700, 900)}``. Pixels outside are flagged.
    sigma_db
        Its spread, for the outage layer of a study that gives none.

    Examples
    --------
    >>> from numpy import log10
    >>> @register("my-town", ranges={"frequency_mhz": (800, 900)})
    ... def my_town(distance_m, los, offset_db=32.0):
    ...     return offset_db + (21.0 if los else 34.0) * log10(distance_m)
    """

    def spread_db(own_sigma_db: float = sigma_db or 0.0) -> float:
        return own_sigma_db

    def enter(function: Formula) -> Formula:
        if not re.fullmatch(r"[a-z][a-z0-9_-]*", name) or name in ("auto", "none", "register"):
            raise InputError(f"'{name}' cannot name a model. Use lower-case letters, digits and hyphens.")
        if name in MODELS and MODELS[name].is_built_in:
            raise InputError(f"'{name}' is one of covmap's own models. Choose another name.")
        plain = getattr(function, "py_func", function)
        if not isinstance(plain, FunctionType):
            raise InputError(f"{name}: a model must be a plain function, not {type(function).__name__}.")
        entry = Model(name, plain, "outdoor", source, ranges or {}, sigma=None if sigma_db is None else spread_db)
        for argument in entry.ranges.keys() - entry.parameters.keys() - {"frequency_mhz", "distance_m"}:
            raise InputError(f"{name}: ranges: {unknown('argument', argument, entry.parameters)}")
        try:
            constants = dict.fromkeys(entry.parameters, 1.0)
            loop = Loop({"loss_db": Step.of(plain)}, ["loss_db"], constants)
            loop(loop.pack(constants), {}, 1)
        except (NumbaError, NotImplementedError) as error:
            cause = next(line for line in str(error).splitlines()[1:] or [str(error)] if line.strip())
            raise InputError(
                f"{name}: cannot be compiled: {cause.strip()} Keep to arithmetic, math and NumPy."
            ) from error
        MODELS[name] = entry
        return function

    return enter
