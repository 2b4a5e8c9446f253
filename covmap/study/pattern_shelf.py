"""Finds the pattern that a site names, and reads each file once."""

from collections.abc import Mapping
from pathlib import Path

from covmap.antennas.pattern import Pattern
from covmap.errors import InputError
from covmap.io.patterns import read_patterns
from covmap.study.fields import path_from

MOST_PATTERN_FILES = 4000


class PatternShelf:
    """A name is one of ``named``, or else a path that starts from ``folder``."""

    def __init__(self, folder: Path, named: Mapping[str, Path]) -> None:
        self._folder, self._named = folder, dict(named)
        self._read: dict[Path, list[Pattern] | str] = {}  # or the fault

    @property
    def files(self) -> list[Path]:
        patterns = (found[0] for found in self._read.values() if isinstance(found, list))
        return sorted({file for pattern in patterns for file in pattern.files})

    def find(self, name: object) -> tuple[Path, list[Pattern]]:
        try:
            path = self._named[str(name)] = self._named.get(str(name)) or path_from(self._folder, name)
        except ValueError as error:
            raise InputError(str(error)) from None
        if path not in self._read:
            self._read[path] = self._patterns_or_fault(path)
        if isinstance(found := self._read[path], str):
            raise InputError(found)
        return path, found

    def _patterns_or_fault(self, path: Path) -> list[Pattern] | str:
        if len(self._read) >= MOST_PATTERN_FILES:
            return f"the sites name more than the limit of {MOST_PATTERN_FILES:,} pattern files."
        try:
            return read_patterns(path)
        except InputError as error:
            if "no such file" not in str(error):
                return str(error)
            return (
                f"{error} If it is a model's name, give its file in sites.antennas, or list the column in sites.ignore."
            )
