"""The schema of a calibration file: versioned JSON, described in docs/calibration.md."""

import json
from pathlib import Path
from typing import Any, Self

from pydantic import Field, ValidationError, model_validator

from covmap.errors import InputError
from covmap.io.text import read_text
from covmap.study.choices import ClutterChoice, IndoorChoice, ModelChoice
from covmap.study.fields import Crs, NotNegative, Number, Positive, Section, error_messages

FORMAT = 1
MAX_BYTES = 100_000_000


class Term(Section):
    """A linear term. Adds ``weight`` × (the feature, clipped to ``low`` and ``high``, minus ``centre``) dB of loss."""

    weight: Number
    low: Number
    high: Number
    centre: Number


class Neuron(Section):
    """A hidden neuron. Adds ``output_db`` × tanh(``bias`` + Σ weight × the clipped, centred feature) dB of loss."""

    weights: dict[str, Number]
    bias: Number
    output_db: Number


class Position(Section):
    """An antenna's position. ``height_m`` is the value in the site table, whatever its datum."""

    x: Number
    y: Number
    height_m: Number
    floor: int | None = None


class Automatic(Section):
    """The models that `auto` chose for a site. A key that the study set explicitly is None."""

    model: ModelChoice | None = None
    indoor: IndoorChoice | None = None
    clutter: ClutterChoice | None = None


class FittedSite(Section):
    id: str
    position: Position
    frequency_mhz: Number
    model: dict[str, Any]
    offset_db: Number
    auto: Automatic = Automatic()


class Kriging(Section):
    reach_m: Positive
    reach_up_m: Positive
    nugget: Positive = Field(ge=0.001, le=1)
    cell_m: Positive = Field(ge=0.01)


class MastResiduals(Section):
    """The path loss residuals measured from one mast. Each point is x, y and height in metres, and residual in dB."""

    mast: Position
    points: list[tuple[Number, Number, Number, Number]] = Field(min_length=1)


class Calibration(Section):
    format: int = FORMAT
    covmap: str
    crs: Crs
    inputs: list[str]  # the study keys that the features were computed from
    loss_db: Number
    terms: dict[str, Term]
    neurons: list[Neuron] = Field([], max_length=64)
    sigma_db: NotNegative
    other_offset_db: Number
    other_sigma_db: NotNegative
    sites: list[FittedSite] = Field(min_length=1)
    kriging: Kriging | None = None
    surveys: list[MastResiduals] = Field([])

    @model_validator(mode="after")
    def _has_its_terms(self) -> Self:
        if wrong := {name for neuron in self.neurons for name in neuron.weights} - self.terms.keys():
            raise ValueError(f"neurons: there is no term for {', '.join(sorted(wrong))}.")
        return self

    def as_json(self) -> str:
        """The calibration as JSON, with one line for each key or list entry."""
        lines = []
        for key, value in self.model_dump(mode="json", exclude_none=True).items():
            if key == "terms" and value:
                text = "{\n" + ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in value.items()) + "\n }"
            elif key in ("neurons", "sites", "surveys") and value:
                text = "[\n" + ",\n".join(f"  {json.dumps(entry)}" for entry in value) + "\n ]"
            else:
                text = json.dumps(value)
            lines.append(f' "{key}": {text}')
        return "{\n" + ",\n".join(lines) + "\n}\n"


def read_calibration(path: Path) -> Calibration:
    text, fix = read_text(path, MAX_BYTES), "`covmap calibrate` writes one."
    try:
        keys = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: is not a calibration: {error}. {fix}") from None
    if not isinstance(keys, dict) or "format" not in keys:
        raise InputError(f"{path}: is not a calibration. {fix}")
    if keys.get("format") != FORMAT:
        raise InputError(
            f"{path}: is in format {keys.get('format')!r:.20}, and this covmap reads format {FORMAT}. "
            "Upgrade covmap, or calibrate again."
        )
    try:
        return Calibration.model_validate(keys)
    except ValidationError as error:
        raise InputError(*(f"{path}: {problem}" for problem in error_messages(error))) from None
