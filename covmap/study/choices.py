"""The study keys that select a model and set its options, and the check of lists of names."""

from collections.abc import Collection
from typing import Any, ClassVar, Literal, Self

from pydantic import ConfigDict, Field, TypeAdapter, ValidationInfo, model_validator

from covmap.errors import unknown
from covmap.models.arguments import file_rule
from covmap.models.diffraction import EFFECTIVE_EARTH_RADIUS_KM
from covmap.models.registry import Kind, find_model
from covmap.study.fields import File, NotNegative, Positive, Section


class ModelChoice(Section):
    """A model's name and its options."""

    model_config = ConfigDict(extra="allow")
    short_form = "name"
    kinds: ClassVar[tuple[Kind, ...]] = ("outdoor", "walls", "clutter")
    words: ClassVar[tuple[str, ...]] = ("auto",)
    name: str = Field("auto", description="An outdoor model from `covmap models`, or `auto`. Its options go beside it.")

    @property
    def options(self) -> dict[str, Any]:
        return dict(self.model_extra or {})

    @model_validator(mode="after")
    def _known(self, info: ValidationInfo) -> Self:
        if self.name in self.words:
            if self.options:
                raise ValueError(f"'{self.name}' takes no options. Name a model to set {', '.join(self.options)}.")
            return self
        model = find_model(self.name, *self.kinds)
        model.check(self.options)
        for name, value in self.options.items():
            if file_rule(model.options[name]) and self.model_extra:
                self.model_extra[name] = str(TypeAdapter(File).validate_python(value, context=info.context))
        return self


class IndoorChoice(ModelChoice):
    kinds = ("entry", "walls")
    words = ("auto", "none")
    name: str = Field("auto", description="The model for pixels inside footprints, `auto`, or `none` for nodata.")
    sigma_db: NotNegative | None = Field(
        None, le=30, description="Standard deviation of building entry loss, added in quadrature. Default: the model's."
    )


class ClutterChoice(ModelChoice):
    kinds = ("clutter",)
    words = ("auto", "none")
    name: str = Field("auto", description="A P.2108 clutter loss, `none`, or `auto`: only if the model has none.")


class Diffraction(Section):
    short_form = "name"
    name: Literal["bullington", "deygout", "knife-edge", "none"] = Field(
        "bullington", description="The terrain diffraction method."
    )
    ae_km: Positive = Field(EFFECTIVE_EARTH_RADIUS_KM, ge=1000, description="Effective Earth radius.")
    itu_correction: bool | None = Field(None, description="For `deygout`: weight secondary edges as in ITU-R P.526-10.")

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if self.itu_correction is not None and self.name != "deygout":
            raise ValueError(f"itu_correction is an option of deygout, not of {self.name}.")
        return self


def known_names(names: Any, kind: str, choices: Collection[str], example: str, *also: str) -> list[str]:
    """The distinct names in a list, or a lone name as a list. Each must be among ``choices`` or ``also``."""
    names = [names] if isinstance(names, str) else names
    if not isinstance(names, list | tuple):
        raise ValueError(f"must be a list of {kind}s, such as {example}.")
    if wrong := [name for name in names if name not in [*choices, *also]]:
        raise ValueError("\n".join(unknown(kind, name, choices) for name in wrong))
    return list(dict.fromkeys(names))
