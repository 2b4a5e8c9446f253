"""The catalogue of models. Maps, array functions, `covmap models` and the docs all read it."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, TypeVar

from covmap.errors import Faults, InputError, unknown
from covmap.models.arguments import LINK_INPUTS, check_option, parameters_of

Formula = TypeVar("Formula", bound=Callable[..., Any])
Ranges = Mapping[str, tuple[float, float]]

# outdoor: a whole path.  entry: adds the way into a building to an outdoor loss.
# walls: a whole path, indoors or out, from the walls on it.  term: one part of a loss or a budget.
Kind = Literal["outdoor", "entry", "walls", "term"]


@dataclass(frozen=True)
class Model:
    """A scalar formula and what is known about it.

    Attributes
    ----------
    source
        The publication that defines it.
    ranges
        Where it is valid, by argument. Use outside them is flagged, never clamped.
    sigma_db
        The spread of measured losses about it, if the source gives one.
    feed
        The engine's quantity for an argument, where that is not the quantity of the same name.
        An argument that nothing feeds is an option, which a study may set.
    unconfirmed
        What in it could not be checked against the original publication.
    whole
        The function takes whole arrays, such as a profile, and is not applied element by element.
    """

    name: str
    function: Callable[..., Any]
    kind: Kind
    source: str
    ranges: Ranges = field(default_factory=dict)
    sigma_db: float | None = None
    feed: Mapping[str, str] = field(default_factory=dict)
    unconfirmed: str = ""
    whole: bool = False

    @property
    def summary(self) -> str:
        return (inspect.getdoc(self.function) or self.name).splitlines()[0]

    @cached_property
    def parameters(self) -> Mapping[str, inspect.Parameter]:
        return parameters_of(self.function)

    @cached_property
    def inputs(self) -> dict[str, str]:
        """The arguments that the engine feeds, each with the name of its quantity."""
        fed = (name for name in self.parameters if name in self.feed or name in LINK_INPUTS)
        return {name: self.feed.get(name, name) for name in fed}

    @cached_property
    def options(self) -> dict[str, inspect.Parameter]:
        return {name: parameter for name, parameter in self.parameters.items() if name not in self.inputs}

    def settle(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """Check the options that a study gives, and add the defaults of the rest."""
        faults, settled = Faults(), {}
        for name in sorted(given.keys() - self.options.keys()):
            faults.add(f"{self.name}: {unknown('option', name, self.options)}")
        for name, parameter in self.options.items():
            with faults.gather(self.name):
                if name not in given and parameter.default is parameter.empty:
                    raise InputError(f"the option '{name}' is required.")
                settled[name] = check_option(parameter, given.get(name, parameter.default))
        faults.raise_any()
        return settled


MODELS: dict[str, Model] = {}


def model(name: str, kind: Kind, source: str, **facts: Any) -> Callable[[Formula], Formula]:
    """Enter a formula in the catalogue. It stays a plain function, for other formulas to call."""

    def enter(function: Formula) -> Formula:
        MODELS[name] = Model(name, function, kind, source, **facts)
        return function

    return enter


def find_model(name: str, *kinds: Kind) -> Model:
    """The model called ``name``, which must be of one of ``kinds`` if any are given."""
    fitting = {key: entry for key, entry in MODELS.items() if not kinds or entry.kind in kinds}
    if name in fitting:
        return fitting[name]
    if name in MODELS:
        raise InputError(f"'{name}' cannot be used here. Choose from: {', '.join(fitting)}.")
    raise InputError(unknown("model", name, fitting))
