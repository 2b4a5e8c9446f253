"""What a planner asks for, checked before any input is read."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, ValidationError, model_validator

from covmap.errors import InputError
from covmap.planning.candidates import MAX_CANDIDATES
from covmap.study.fields import NotATruthValue, NotNegative, Positive, Section, error_messages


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
