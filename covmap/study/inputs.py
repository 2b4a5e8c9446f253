"""The keys that name a study's input files."""

from typing import Any, Self

from pydantic import Field, field_validator, model_validator

from covmap.study.fields import Crs, File, Positive, Section, Source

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
    columns: dict[str, str] = Field({}, description="The table's own name for a column, as `height_m: Hoehe`.")
    defaults: dict[str, Any] = Field({}, description="Values for columns that are absent or empty.")

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.path is None) == (self.rows is None):
            raise ValueError("give either a path or a list of rows.")
        return self
