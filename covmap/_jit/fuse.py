"""Fuses a graph of scalar formulas into one vectorised loop."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from covmap._jit import Array, helper, kernel
from covmap._jit.cache import fingerprint
from covmap._jit.extremes import lesser
from covmap._jit.simd import LANES, prefetch
from covmap._jit.translate import as_number, translate

Constants = Mapping[str, Any]  # numbers, strings, None or tables
Packed = tuple[Array, ...]
# A loop reads too many arrays for the processor to foresee. So before each run of elements it fetches a later run.
_RUN, _AHEAD = 64, 256


class Formula(NamedTuple):
    """A scalar function, and the name of the quantity that feeds each of its arguments."""

    function: Callable[..., Any]
    inputs: tuple[str, ...]
    needs_float64: bool = False  # even in a float32 loop

    @classmethod
    def of(cls, function: Callable[..., Any], /, **feed: str) -> "Formula":
        """Feed each argument from the quantity of the same name, unless ``feed`` names another."""
        return cls(function, tuple(feed.get(name, name) for name in inspect.signature(function).parameters))


# Each quantity's formula, or the name of the quantity that it equals. A loop takes any other entry as an array.
Formulas = Mapping[str, Any]


class Loop:
    """Computes ``outputs`` element by element, with just the ``formulas`` that they need.

    A quantity named in ``constants`` is the same for the whole loop, whatever its formula: one
    number, or a table that each formula is handed whole. Any other quantity that has no formula is an
    array, to be passed in; `arrays` lists those. Of the constants' values, only None is compiled in.
    """

    def __init__(
        self, formulas: Formulas, outputs: Sequence[str], constants: Constants, precision: Any = np.float32
    ) -> None:
        self.outputs = tuple(outputs)
        self.arrays: list[str] = []
        self.constants: list[str] = []
        self.tables: list[str] = []
        self._precision = precision
        functions: list[Callable[..., Any]] = []
        before: list[str] = []  # steps of constants alone; inside the loop, LLVM can take half a minute over them
        body: list[str] = []

        @cache
        def variable(name: str) -> str:
            if isinstance(constants.get(name), np.ndarray):
                self.tables.append(name)
                return f"t{len(self.tables) - 1}"
            if name in constants and constants[name] is None:
                return "None"
            if name in constants:
                self.constants.append(name)
                return f"c{len(self.constants) - 1}"
            step = formulas.get(name)
            if isinstance(step, str):
                return variable(step)
            if not isinstance(step, Formula):
                self.arrays.append(name)
                value = f"a{len(self.arrays) - 1}[i]"
            else:
                arguments = [variable(each) for each in step.inputs]
                functions.append(translate(step.function, np.float64 if step.needs_float64 else precision))
                casts = {"c": "decimal", "k": "wide", "v": "wide"} if step.needs_float64 else {}
                passed = (f"{casts[each[0]]}({each})" if each[0] in casts else each for each in arguments)
                value = f"real(f{len(functions) - 1}({', '.join(passed)}))"
                if not any(each.startswith("v") for each in arguments):
                    before.append(f"k{len(before)} = {value}")
                    return f"k{len(before) - 1}"
            body.append(f"v{len(body)} = {value}")
            return f"v{len(body) - 1}"

        results = [variable(name) for name in outputs]
        groups = {"t": self.tables, "a": self.arrays, "o": results}
        parameters = [f"{letter}{k}" for letter, names in groups.items() for k in range(len(names))]
        lines = [f"def loop(constants, {', '.join(parameters)}):"]
        lines += [f"    c{k} = constants[{k}]" for k in range(len(self.constants))]
        lines += [f"    {line}" for line in before]
        lines += [f"    for start in range(0, o0.size, {_RUN}):"]
        lines += [f"        fetch_run({name}, start)" for name in parameters[len(self.tables) :]]
        lines += [f"        for i in range(u64(start), u64(lesser(start + {_RUN}, o0.size))):"]
        lines += [f"            {line}" for line in body]
        lines += [f"            o{k}[i] = {result}" for k, result in enumerate(results)]
        self._places = {name: k for k, name in enumerate(self.constants)} | {t: ~k for k, t in enumerate(self.tables)}
        self.kernel = _compile("\n".join(lines), tuple(functions), precision)

    def pack(self, constants: Constants) -> Packed:
        """The constants in the form that a call takes."""
        numbers = np.array([as_number(constants[name]) for name in self.constants], self._precision)
        return numbers, *(np.require(constants[name], self._precision, ["C", "W"]) for name in self.tables)

    def repack(self, packed: Packed, changes: Constants) -> Packed:
        """``packed``, with new values for those of its constants that ``changes`` names."""
        numbers, *tables = packed[0].copy(), *packed[1:]
        for name in self._places.keys() & changes.keys():
            if (k := self._places[name]) >= 0:
                numbers[k] = as_number(changes[name])
            else:
                tables[~k] = np.require(changes[name], self._precision, ["C", "W"])
        return numbers, *tables

    def __call__(self, packed: Packed, arrays: Mapping[str, Array], size: int) -> dict[str, Array]:
        results = {name: np.empty(size, self._precision) for name in self.outputs}
        self.kernel(*packed, *[arrays[name] for name in self.arrays], *results.values())
        return results


@helper
def _fetch_run(array: Array, start: int) -> None:
    for line in range(0, _RUN, LANES):
        prefetch(array, start + _AHEAD + line)


@helper
def _decimal(value: float) -> float:
    """The float64 of seven digits that a float32 constant stands for, so that 868.1 still equals 868.1."""
    scale = 10.0 ** (6.0 - np.floor(np.log10(abs(np.float64(value)))))
    return np.float64(value) if value == np.floor(value) else np.rint(value * scale) / scale


@cache
def _compile(source: str, functions: tuple[Any, ...], precision: Any) -> Any:
    """``source`` holds only numbered variables: no name or text of the user's is ever executed."""
    scope: dict[str, Any] = {f"f{k}": function for k, function in enumerate(functions)}
    scope |= {"real": precision, "wide": np.float64, "decimal": _decimal, "__name__": __name__}
    scope |= {"u64": np.uint64, "lesser": lesser, "fetch_run": _fetch_run}
    exec(source, scope)
    scope["loop"].__qualname__ = f"loop_{fingerprint(scope['loop'])[:16]}"
    return kernel(scope["loop"], fastmath=("contract",))
