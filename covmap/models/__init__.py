"""Propagation models as functions of scalars or arrays.

Each model in `covmap models` is here under its name, with underscores for hyphens. Arguments go by
keyword, in the same units for every model:

>>> from covmap import models
>>> round(models.hata(distance_m=1000, frequency_mhz=900, tx_height_m=30, rx_height_m=1.5), 1)
126.4

These give each formula as published. A map also keeps the loss from falling below free space.
`register` adds a model of your own.
"""

from collections.abc import Callable
from importlib import import_module
from pkgutil import iter_modules
from typing import Any

from covmap.models.arrays import publish as _publish
from covmap.models.custom import register as register
from covmap.models.registry import MODELS as _MODELS

for _module in iter_modules(__path__):  # so a new file of models needs no mention elsewhere
    import_module(f"{__name__}.{_module.name}")
for _model in _MODELS.values():
    _publish(_model)


def __getattr__(name: str) -> Callable[..., Any]:
    """Tells type checkers that the attributes which `publish` sets are functions."""
    raise AttributeError(f"module 'covmap.models' has no attribute {name!r}")


def __dir__() -> list[str]:
    return ["register", *(name.replace("-", "_") for name in _MODELS)]
