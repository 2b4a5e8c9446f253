"""The key that says what to write beside the layers."""

from typing import Annotated, Any, NamedTuple

from pydantic import BeforeValidator, Field

from covmap.errors import unknown


class Output(NamedTuple):
    """``module`` is imported only when the output is wanted. It has two functions.

    ``files(job)`` names the files before any work, and raises `InputError` if the job cannot have them.
    ``write(atlas, folder)`` writes them. An output with no module is gathered while the map is made.
    """

    module: str
    description: str


OUTPUTS = {
    "qgis": Output("covmap.report.qgis", "a style beside each layer, and the project `covmap.qgz`"),
    "report": Output("covmap.report.page", "`report.html`"),
    "png": Output("covmap.report.png", "a picture of each main layer"),
    "kmz": Output("covmap.report.kmz", "`covmap.kmz`, for Google Earth"),
    "polygons": Output("covmap.analysis.polygons", "`polygons.gpkg`, with the covered area and each site's"),
    "tables": Output("", "`by_site.csv`, with each site's area"),
    "buildings": Output("", "`buildings.gpkg`, with each building's levels"),
}


def _known(names: Any) -> list[str]:
    names = [names] if isinstance(names, str) else names
    if not isinstance(names, list | tuple):
        raise ValueError(f"must be a list, such as [{', '.join(OUTPUTS)}] or [].")
    if strange := [name for name in names if name not in list(OUTPUTS)]:
        raise ValueError("\n".join(unknown("output", name, OUTPUTS) for name in strange))
    return list(dict.fromkeys(names))


Outputs = Annotated[
    list[str],
    BeforeValidator(_known),
    Field(
        default_factory=lambda: ["qgis", "report", "png"],
        description="What to write beside the layers and the summary: "
        + "; ".join(f"`{name}`, {output.description}" for name, output in OUTPUTS.items())
        + ".",
    ),
]
