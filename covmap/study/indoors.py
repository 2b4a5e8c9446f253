"""The keys for floor plans, and for the doors and windows of footprints."""

from typing import Any, Literal

from pydantic import Field, field_validator

from covmap.io.heights import STOREY_HEIGHT_M
from covmap.study.fields import Crs, NotNegative, Positive, Section, Source


class FloorPlan(Section):
    short_form = "path"
    path: dict[int, Source] = Field(
        min_length=1,
        description="Walls or rooms: a vector file, a CSV or a DXF. Or a list with one to a floor, from the ground up.",
    )
    crs: Crs | None = Field(None, description="The file's CRS. Default: its own, else the grid's, else `local`.")
    units: Literal["m", "cm", "mm", "ft", "in"] | None = Field(None, description="Default: a DXF's own, else metres.")
    storey_height_m: Positive = Field(STOREY_HEIGHT_M, ge=1, le=100, description="From floor to floor.")
    material_field: str | None = Field(
        None, description="The column of materials. Default: `material`, or a DXF's layer."
    )
    layers: dict[str, str] = Field(
        {}, description="The material of each DXF layer or value of that column. The rest are left out."
    )
    default_material: str | None = Field(None, description="For walls that name none.")
    materials: dict[str, NotNegative] = Field(
        {}, description="dB for one wall: new materials, or other values for known ones."
    )
    wall_thickness_m: NotNegative = Field(
        0.4, le=2, description="Parallel lines this near are the two faces of one wall."
    )

    @field_validator("path", mode="before")
    @classmethod
    def _by_floor(cls, path: Any) -> Any:
        return path if isinstance(path, dict) else dict(enumerate(path if isinstance(path, list | tuple) else [path]))

    @field_validator("layers", "materials", mode="before")
    @classmethod
    def _in_any_case(cls, names: Any) -> Any:
        return {str(name).strip().lower(): value for name, value in names.items()} if isinstance(names, dict) else names


class Openings(Section):
    short_form = "path"
    path: Source = Field(description="Doors and windows: points or lines on the outer walls of the footprints.")
    layer: str | None = Field(None, description="Which layer, in a file with several.")
    crs: Crs | None = Field(None, description="The file's CRS, if it lacks one or has it wrong.")
