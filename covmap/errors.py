"""What covmap raises and warns of, and the wording that its messages share."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from difflib import get_close_matches


class InputError(ValueError):
    """One or more faults in the user's input. Each names the place, the cause and the mend."""

    def __init__(self, *faults: str) -> None:
        super().__init__(*faults)
        self.faults = faults

    def __str__(self) -> str:
        return "\n".join(self.faults)


class CovmapWarning(UserWarning):
    """A result was computed, but on a default, a repair or a model outside its range."""


class Faults:
    """Gathers faults from independent checks, so that the user sees them all at once."""

    def __init__(self) -> None:
        self._found: list[str] = []

    def add(self, fault: str) -> None:
        self._found.append(fault)

    @contextmanager
    def gather(self, place: str = "") -> Iterator[None]:
        """Record an `InputError` from the block, as found at ``place``, and carry on after the block."""
        try:
            yield
        except InputError as error:
            self._found += [f"{place}: {fault}" if place else fault for fault in error.faults]

    def raise_any(self) -> None:
        if self._found:
            raise InputError(*dict.fromkeys(self._found))


def nearest(word: object, choices: Iterable[str], cutoff: float = 0.6) -> str | None:
    """The choice that ``word`` is most likely a slip for, if there is one."""
    spellings = {choice.lower(): choice for choice in choices}
    matches = get_close_matches(str(word).lower(), spellings, n=1, cutoff=cutoff)
    return spellings[matches[0]] if matches else None


def unknown(kind: str, word: object, choices: Iterable[str]) -> str:
    """Word the fault of a name that is not among ``choices``."""
    choices = list(choices)
    match = nearest(word, choices)
    guess = f" Did you mean '{match}'?" if match else ""
    known = f" Choose from: {listing(choices, 60)}." if choices else " There are none."
    return f"unknown {kind} '{word}'.{guess}{known}"


def listing(names: Sequence[str], most: int) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")
