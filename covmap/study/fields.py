"""The value types of study keys, and the wording of their validation errors."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self

import pandas as pd
import pydantic
import pyproj
from pydantic import BaseModel, Field, PlainSerializer, PlainValidator, ValidationError, ValidationInfo

from covmap.errors import unknown
from covmap.io.crs import LOCAL, describe, parse_crs


def _not_a_truth_value(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"must be a number, not {str(value).lower()}.")
    return value


def path_from(folder: Path, value: Any) -> Path:
    """The absolute path of ``value``, taken relative to ``folder``. Windows separators are accepted."""
    if not isinstance(value, str | os.PathLike) or "\0" in str(value):
        raise ValueError(f"must be the path of a file, not {value!r}.")
    path = folder / os.path.expanduser(value)  # noqa: PTH111 - Path.expanduser raises on an unknown user
    from_windows = folder / str(value).replace("\\", "/")
    return Path(os.path.realpath(path if os.path.lexists(path) or not os.path.lexists(from_windows) else from_windows))


def study_path(value: Any, info: ValidationInfo) -> Path:
    return path_from((info.context or {}).get("folder", Path.cwd()), value)


def _source(value: Any, info: ValidationInfo) -> Path | pd.DataFrame:
    return value if isinstance(value, pd.DataFrame) else study_path(value, info)


def _name_source(value: Any) -> str:
    return f"<{type(value).__name__} of {len(value)} rows>" if isinstance(value, pd.DataFrame) else str(value)


NotATruthValue = pydantic.BeforeValidator(_not_a_truth_value)
Number = Annotated[float, NotATruthValue, Field(allow_inf_nan=False)]
Positive = Annotated[Number, Field(gt=0)]
NotNegative = Annotated[Number, Field(ge=0)]
File = Annotated[Path, PlainValidator(study_path, json_schema_input_type=str), PlainSerializer(str, when_used="json")]
Source = Annotated[
    Path | pd.DataFrame,
    PlainValidator(_source, json_schema_input_type=str),
    PlainSerializer(_name_source, when_used="json"),
]
Crs = Annotated[
    pyproj.CRS,
    PlainValidator(parse_crs, json_schema_input_type=str | int),
    PlainSerializer(lambda crs: "local" if crs is LOCAL else describe(crs)),
]


def number_or_file(number: Any) -> Any:
    """The type of a key that takes a number of the given type, or the path of a raster."""

    def validate(value: Any, handler: Any, info: ValidationInfo) -> Any:
        return study_path(value, info) if isinstance(value, str | os.PathLike) else handler(value)

    as_json = PlainSerializer(lambda value: str(value) if isinstance(value, Path) else value)
    return Annotated[number, pydantic.WrapValidator(validate, json_schema_input_type=float | bool | str), as_json]


class Section(BaseModel):
    """A section of a study. The value of the key named by `short_form` may be given in place of the whole section."""

    model_config = pydantic.ConfigDict(extra="forbid", validate_assignment=True, arbitrary_types_allowed=True)
    short_form: ClassVar[str] = ""

    @pydantic.model_validator(mode="before")
    @classmethod
    def _expand(cls, keys: Any) -> Any:
        if cls.short_form and not isinstance(keys, dict | cls):
            return {cls.short_form: keys}
        return keys

    @pydantic.model_validator(mode="wrap")
    @classmethod
    def _suggest(cls, keys: Any, handler: Any) -> Self:
        """Add the valid keys, and the nearest one, to the error for an unknown key."""
        try:
            return handler(keys)
        except ValidationError as error:
            details: list[Any] = error.errors()
            for detail in details:
                if detail["type"] == "extra_forbidden":
                    message = unknown("key", detail["loc"][-1], cls.model_fields)
                    detail.update(type="value_error", loc=detail["loc"][:-1], ctx={"error": ValueError(message)})
            raise ValidationError.from_exception_data(cls.__name__, details) from None


def error_messages(error: ValidationError) -> Iterator[str]:
    """One message for each pydantic error: the key, then what is wrong with it."""
    for detail in error.errors():
        key = ".".join(map(str, detail["loc"]))
        if detail["type"] == "value_error":
            messages = str(detail["ctx"]["error"]).splitlines()
        elif detail["type"] == "invalid_key":
            messages = ["is not a key. If it is the end of a number, write a decimal point in place of the comma."]
        elif detail["type"] == "missing":
            messages = ["is required."]
        else:
            wanted = "Input should be a set of keys" if detail["type"] == "model_type" else detail["msg"]
            messages = [f"{wanted.replace('Input should', 'must').split(', unable')[0]}, not {detail['input']!r:.60}."]
        yield from (f"{key}: {message}" if key else message for message in messages)
