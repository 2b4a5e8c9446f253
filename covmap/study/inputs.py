"""The keys that name a study's input files."""

import os
from typing import Any, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from covmap.io.columns import spellings, squashed
from covmap.study.fields import Crs, File, Positive, Section, Source, study_path

DEFAULT_BUILDING_HEIGHT_M = 12.0


class Buildings(Section):
    short_form = "path"
    path: Source = Field(description="Footprints: any vector format that GDAL reads, or GeoParquet.")
    height_field: str | None = Field(None, description="The column of heights above ground. Default: `height`.")
    default_height_m: Positive | None = Field(
        None, le=1000, description="For footprints with no height: 12 unless given. Required if no column has heights."
    )
    wall_loss_field: str | None = Field(None, description="A column with each building's outer wall loss in dB.")
    class_field: str | None = Field(None, description="A column with each building's class, for the entry loss.")
    layer: str | None = Field(None, description="Which layer, in a file with several.")
    crs: Crs | None = Field(None, description="The file's CRS, if it lacks one or has it wrong.")


class Terrain(Section):
    short_form = "path"
    path: list[File] = Field(
        min_length=1,
        description="Elevations of the bare ground: a raster that GDAL reads, a list of tiles or a folder of them.",
    )
    crs: Crs | None = Field(None, description="The file's CRS, if it lacks one or has it wrong.")

    @field_validator("path", mode="before")
    @classmethod
    def _listed(cls, path: Any) -> Any:
        return path if isinstance(path, list | tuple) else [path]


class Sites(Section):
    short_form = "path"
    path: Source | None = Field(None, description="A table with one sector to a row.")
    rows: list[dict[str, Any]] | None = Field(None, description="The rows themselves, in place of `path`.")
    crs: Crs | None = Field(None, description="The CRS of `x` and `y`. Default: the grid's.")
    columns: dict[str, str] = Field(
        {}, description="The table's own name for a column, as `height_m: Hoehe` or `height_ft: AGL`."
    )
    defaults: dict[str, Any] = Field({}, description="Values for columns that are absent or empty.")
    ignore: list[str] = Field([], description="Columns to pass over, although their names are or resemble keys.")
    where: dict[str, Any] = Field({}, description="Use only the rows with these values, as `band: [800, 1800]`.")
    antennas: dict[str, File] = Field({}, description="The pattern file for each name in the `antenna` column.")
    layer: str | None = Field(None, description="Which sheet or layer, in a file with several.")
    encoding: str | None = Field(None, description="Of a text file that is not Unicode or Windows-1252, as `cp1251`.")

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, encoding: str | None) -> str | None:
        try:
            "a".encode(encoding or "utf-8")
        except LookupError:
            raise ValueError(f"'{encoding}' is not an encoding. Use a name such as cp1251 or shift_jis.") from None
        return encoding

    @model_validator(mode="before")
    @classmethod
    def _locate_patterns(cls, keys: Any, info: ValidationInfo) -> Any:
        """A pattern that the study itself names starts from the study file."""
        if not isinstance(keys, dict):
            return keys
        names, columns = (
            keys[key] if isinstance(keys.get(key), dict) else dict[str, Any]() for key in ("antennas", "columns")
        )
        headings = {*spellings(["antenna"]), squashed(columns.get("antenna", "antenna"))}

        def locate(row: Any) -> Any:
            if not isinstance(row, dict):
                return row
            given = {key: value for key, value in row.items() if isinstance(value, str | os.PathLike) and value}
            paths = {key: value for key, value in given.items() if squashed(key) in headings and value not in names}
            return row | {key: str(study_path(value, info)) for key, value in paths.items()}

        keys = keys | ({"defaults": locate(keys["defaults"])} if "defaults" in keys else {})
        return keys | ({"rows": list(map(locate, keys["rows"]))} if isinstance(keys.get("rows"), list | tuple) else {})

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.path is None) == (self.rows is None):
            raise ValueError("give either a path or a list of rows.")
        return self
