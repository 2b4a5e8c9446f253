"""The keys for what is to be covered, and for the areas that it is counted by."""

from pydantic import Field

from covmap.study.fields import Crs, Section, Source


class Demand(Section):
    short_form = "path"
    path: Source = Field(description="People or addresses: a raster of counts per cell, or a table or layer of points.")
    field: str | None = Field(None, description="For points, the column of counts. Default: each point is 1.")
    columns: dict[str, str] = Field({}, description="The table's own names for `lon` and `lat`, or `x` and `y`.")
    layer: str | None = Field(None, description="Which sheet or layer, in a file with several.")
    crs: Crs | None = Field(None, description="The file's CRS, if it lacks one. Default for `x` and `y`: the grid's.")


class Zones(Section):
    short_form = "path"
    path: Source = Field(description="Polygons, such as districts, to count coverage and demand by.")
    field: str | None = Field(None, description="The column of names. Default: `name` or `id`, else the row's number.")
    layer: str | None = Field(None, description="Which layer, in a file with several.")
    crs: Crs | None = Field(None, description="The file's CRS, if it lacks one or has it wrong.")
