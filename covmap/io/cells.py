"""Numbers and coordinates as people type them."""

import math
import re

import numpy as np
import pandas as pd

from covmap._jit import Array

# Typeset minus signs and spaces, and full-width forms.
AS_ASCII = str.maketrans("−–\u00a0\u202f\u2009", "--   ") | {0xFEE0 + code: code for code in range(0x21, 0x7F)}
_EMPTY = ("", "na", "n/a", "nan", "null", "none", "-", "–", "—")
_PLAIN = r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]{1,2})?"
_LEAD = r"[-+]?[1-9][0-9]{0,2}"
_PART = r"([0-9]{1,3}(?:[.,][0-9]{1,20})?)"
_SEXAGESIMAL = re.compile(rf"([-+]?) ?{_PART}(?:[ :-]+{_PART}(?:[ :-]+{_PART})?)?")


def is_empty(text: pd.Series) -> Array:
    return text.str.lower().isin(_EMPTY).to_numpy()


def may_be_thousands(text: pd.Series, mark: str) -> Array:
    """Which cells are like ``1,800``: perhaps a thousand times ``1.800``."""
    return text.str.fullmatch(rf"{_LEAD}[{mark}][0-9]{{3}}").to_numpy(bool)


def decimal_marks(text: pd.Series) -> set[str]:
    """The marks that some cell can only be using as its decimal mark."""
    pattern = r"[-+]?[0-9][0-9.,' ]*[%s][0-9]+"
    once = {mark: text[text.str.count(f"[{mark}]") == 1] for mark in ".,"}
    return {
        mark
        for mark, cells in once.items()
        if (cells.str.fullmatch(pattern % mark).to_numpy(bool) & ~may_be_thousands(cells, mark)).any()
    }


def plain_numbers(text: pd.Series) -> Array:
    """The cells that have digits and at most one point or comma, taken as decimal. The rest are NaN."""
    plain = text.str.replace(",", ".")
    return plain.where(plain.str.fullmatch(_PLAIN), "nan").to_numpy(object).astype(np.float64)


def ungrouped(cell: str) -> float:
    """``1 800``, ``1'800.5``, ``1.800,5`` or ``4,184,111``: groups that can be read in only one way."""
    if match := re.fullmatch(rf"({_LEAD}([ '’.,])[0-9]{{3}}(?:\2[0-9]{{3}})*)(?:(?!\2)[.,]([0-9]+))?", cell):
        return float(f"{match[1].replace(match[2], '')}.{match[3] or 0}")
    return math.nan


def degrees(cell: str, hemispheres: str) -> float:
    """Degrees, minutes and seconds, in any usual spelling, or NaN. ``hemispheres`` is ``NS`` or ``EW``."""
    if len(cell) > 60:
        return math.nan
    cell = re.sub(r"(?<=[0-9])d ?([0-9]+)m ?([0-9.,]+)s", r" \1 \2", cell).upper()
    cell = re.sub(
        r"^([0-9]{1,3})([NSEW])([0-9]{2})([0-9]{2})([0-9]{2})$", r"\1 \3 \4.\5 \2", cell
    )  # as Anatel packs it
    letters = re.findall(f"^[{hemispheres}]|[{hemispheres}]$", cell)
    bare = re.sub(f"^[{hemispheres}]|[{hemispheres}]$", "", cell)
    if re.search('["″”]', bare) and len(re.findall(_PART, bare)) != 3:  # seconds, with no minutes before them
        return math.nan
    match = _SEXAGESIMAL.fullmatch(re.sub("[°º˚'′’´\"″”]", " ", bare).strip())
    if not match or len(letters) > 1 or (match[1] == "-" and letters == [hemispheres[0]]):
        return math.nan
    parts = [float(part.replace(",", ".")) for part in match.groups()[1:] if part]
    if any(part % 1 for part in parts[:-1]) or any(part > 60 for part in parts[1:]):
        return math.nan
    size = sum(part / 60**k for k, part in enumerate(parts))
    return -size if match[1] == "-" or letters == [hemispheres[1]] else size
