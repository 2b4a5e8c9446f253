"""The keys for land cover, and the classes of two public maps of it."""

from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from covmap.models.clutter import Cover, usual_height_m
from covmap.study.choices import ClutterChoice
from covmap.study.fields import Crs, NotNegative, Number, Positive, Section, Source

_WORLDCOVER = {"trees": (10, 95), "open": (20, 30, 40, 60, 70, 90, 100), "urban": (50,), "water": (80,)}
# CORINE's classes in order. Its rasters hold a class's place in this list, from 1; its polygons hold the code.
_CORINE_CODES = (
    *(111, 112, 121, 122, 123, 124, 131, 132, 133, 141, 142, 211, 212, 213, 221, 222, 223, 231, 241, 242, 243, 244),
    *(311, 312, 313, 321, 322, 323, 324, 331, 332, 333, 334, 335, 411, 412, 421, 422, 423, 511, 512, 521, 522, 523),
)
_CORINE = {
    "open": _CORINE_CODES,
    "urban": (111,),
    "suburban": (112, 121, 123, 141, 142),
    "trees": (311, 312, 313),
    "water": (423, 511, 512, 521, 522, 523),
}


class CoverClass(Section):
    short_form = "env"
    env: Cover = Field(description="What kind of land it is.")
    height_m: Positive | None = Field(None, description="Of its clutter or trees. Default: 10, 15 or 20 by kind.")
    loss_db: Number = Field(0.0, description="Added for every receiver in it, with any model.")

    @property
    def top_m(self) -> float:
        return self.height_m or usual_height_m(self.env)


class Clutter(Section):
    short_form = "path"
    path: Source = Field(description="Land cover: a raster of classes, or polygons.")
    field: str | None = Field(None, description="For polygons, the column of classes.")
    layer: str | None = Field(None, description="Which layer, in a file with several.")
    crs: Crs | None = Field(None, description="The file's CRS, if it lacks one or has it wrong.")
    preset: Literal["worldcover", "corine"] | None = Field(None, description="The classes of ESA WorldCover or CORINE.")
    classes: dict[str, CoverClass] = Field(
        {}, description="Each class's meaning, in place of the preset's or beside it."
    )
    model: ClutterChoice = Field(default_factory=ClutterChoice)
    woodland: bool = Field(True, description="Whether trees add ITU-R P.833's loss.")
    woodland_db_per_m: NotNegative | None = Field(None, gt=0, description="Its first rate. Default: by frequency.")
    woodland_most_db: NotNegative | None = Field(None, gt=0, description="Its ceiling. Default: by frequency.")

    @field_validator("classes", mode="before")
    @classmethod
    def _named(cls, classes: Any) -> Any:
        return {str(key): value for key, value in classes.items()} if isinstance(classes, dict) else classes

    @model_validator(mode="after")
    def _has_classes(self) -> Self:
        if not (self.preset or self.classes):
            raise ValueError("say what its classes mean: give a preset (worldcover or corine), or classes.")
        return self

    @property
    def by_number(self) -> list[CoverClass]:
        """The classes in the order of their numbers. Number 0, for unknown land, is the models' default."""
        return [CoverClass(env="urban"), *self.meanings.values()]

    @property
    def meanings(self) -> dict[str, CoverClass]:
        kinds: dict[str, tuple[int, ...]] = {"worldcover": _WORLDCOVER, "corine": _CORINE}.get(self.preset or "", {})
        by_code = {code: CoverClass.model_validate(env) for env, codes in kinds.items() for code in codes}
        if self.preset == "corine":
            by_code |= {place: by_code[code] for place, code in enumerate(_CORINE_CODES, start=1)}
        return {str(code): meaning for code, meaning in by_code.items()} | self.classes
