"""The options of a plan, and its candidates: masts with all their sectors, or single sectors."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import BeforeValidator, Field, ValidationError, model_validator
from scipy.spatial import KDTree

from covmap._jit import Array
from covmap.errors import ErrorCollector, InputError, unknown
from covmap.job.job import Job
from covmap.job.transmitters import Transmitter
from covmap.study.fields import NotATruthValue, NotNegative, Positive, Section, error_messages

MAX_CANDIDATES = 10_000


def masts_of(transmitters: Iterable[Transmitter], each_sector: bool) -> list[list[Transmitter]]:
    """Sectors at one place, on one floor, are one mast."""
    masts = defaultdict(list)
    for transmitter in transmitters:
        masts[transmitter.code if each_sector else (transmitter.x_m, transmitter.y_m, transmitter.floor)].append(
            transmitter
        )
    return list(masts.values())


def name_of(mast: list[Transmitter]) -> str:
    return ", ".join(transmitter.site.id for transmitter in mast)


def mast_named(job: Job, name: str, key: str) -> list[Transmitter]:
    for mast in masts_of(job.transmitters, False):
        if any(transmitter.site.id == name for transmitter in mast):
            return mast
    raise InputError(f"{key}: {unknown('site', name, (transmitter.site.id for transmitter in job.transmitters))}")


def split_fixed(job: Job, names: list[str], each_sector: bool) -> tuple[list[Transmitter], list[list[Transmitter]]]:
    """The sectors that stay, and the other masts. One sector that is fixed, or in ``names``, fixes its mast."""
    for name in set(names) - {transmitter.site.id for transmitter in job.transmitters}:
        mast_named(job, name, "fixed")
    fixed, free = [], []
    for mast in masts_of(job.transmitters, each_sector):
        if any(transmitter.site.fixed or transmitter.site.id in names for transmitter in mast):
            fixed += mast
        else:
            free.append(mast)
    return fixed, free


class Candidates(NamedTuple):
    """``cost`` is None if the sites state none. ``clash`` is as in a `Problem`."""

    fixed: list[Transmitter]
    masts: list[list[Transmitter]]
    cost: Array | None
    clash: Array

    @classmethod
    def of(cls, job: Job, names: list[str], each_sector: bool, spacing_m: float) -> "Candidates":
        """Those too close to a fixed site are left out."""
        fixed, masts = split_fixed(job, names, each_sector)
        if len(masts) > MAX_CANDIDATES:
            raise InputError(
                f"there are {len(masts):,} candidates, and the limit is {MAX_CANDIDATES:,}. "
                "Choose some with sites.where, or plan the area in parts."
            )
        near_fixed = map(np.any, _too_close([mast[0] for mast in masts], fixed, spacing_m))
        masts = [mast for mast, barred in zip(masts, near_fixed, strict=True) if not barred]
        places = [mast[0] for mast in masts]
        return cls(fixed, masts, _costs(masts), _too_close(places, places, spacing_m))

    def transmitters(self, choice: Iterable[int]) -> list[Transmitter]:
        return [*self.fixed, *(transmitter for each in choice for transmitter in self.masts[each])]


def _too_close(these: list[Transmitter], those: list[Transmitter], spacing_m: float) -> Array:
    """Measured on the level, between sites on the same floor. Sectors of one mast never clash."""
    clash = np.zeros((len(these), len(those)), bool)
    if spacing_m and clash.size:
        here, there = (
            np.array([(each.x_m, each.y_m, 2 * spacing_m * (each.floor or 0)) for each in transmitters])
            for transmitters in (these, those)
        )
        tree = KDTree(there)
        for row, place in zip(clash, here, strict=True):
            near = tree.query_ball_point(place, spacing_m * (1 - 1e-9))
            row[near] = (there[near] != place).any(axis=1)
    return clash


def _costs(masts: list[list[Transmitter]]) -> Array | None:
    stated = [[transmitter.site.cost for transmitter in mast if transmitter.site.cost is not None] for mast in masts]
    if not any(stated):
        return None
    errors = ErrorCollector()
    for mast, costs in zip(masts, stated, strict=True):
        if not costs:
            errors.add(f"{mast[0].place}: has no cost, though others have. Give it one, or set sites.defaults.cost.")
    errors.raise_any()
    return np.array([sum(costs) for costs in stated])


def _listed(words: Any) -> Any:
    words = [word.strip() for word in words.split(",") if word.strip()] if isinstance(words, str) else words
    return list(dict.fromkeys(map(str, words))) if isinstance(words, list | tuple | set) else words


Whole = Annotated[int, NotATruthValue, Field(ge=1, le=MAX_CANDIDATES)]


class PlanOptions(Section):
    """The arguments of `covmap.plan`."""

    count: Whole | None
    target: Positive | None
    fixed: Annotated[list[str], BeforeValidator(_listed)]
    servers: Annotated[Whole, Field(le=8)]
    spacing_m: NotNegative
    each_sector: bool
    roofs: Whole | None
    ceilings: Whole | None
    like: str | None
    tune: Annotated[list[Literal["azimuth", "tilt"]], BeforeValidator(_listed)]
    tune_for: Literal["coverage", "sinr"]
    time_limit_s: NotNegative | None

    @classmethod
    def checked(cls, **keys: Any) -> Self:
        try:
            return cls(**keys)
        except ValidationError as error:
            raise InputError(
                *(problem.replace("tune.0", "tune").replace("tune.1", "tune") for problem in error_messages(error))
            ) from None

    @property
    def chooses(self) -> bool:
        return bool(self.count or self.target)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        generates = self.roofs or self.ceilings
        errors = {
            "give a count or a target, not both.": self.count and self.target,
            "give a count of sites, a target for their coverage, or something to tune.": not (
                self.chooses or self.tune
            ),
            "target is a share, from 0 to 1: for 95%, give 0.95.": (self.target or 0) > 1,
            "give roofs or ceilings, not both.": self.roofs and self.ceilings,
            "like names the mast to copy onto roofs or ceilings. Give one of those too.": self.like and not generates,
            "roofs, ceilings and a spacing are for choosing sites. Give a count or a target.": (
                (generates or self.spacing_m) and not self.chooses
            ),
            "to tune for SINR, say what to tune: azimuth, tilt or both.": self.tune_for == "sinr" and not self.tune,
        }
        if found := [problem for problem, applies in errors.items() if applies]:
            raise ValueError("\n".join(found))
        return self
