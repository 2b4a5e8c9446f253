"""The keys of a study. Each description is the key's entry in the manual."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple, Self

from pydantic import BeforeValidator, Field, ValidationError, field_validator, model_validator

from covmap.errors import InputError, unknown
from covmap.layers import LAYERS
from covmap.study.choices import Diffraction, IndoorChoice, ModelChoice
from covmap.study.fields import Crs, File, NotNegative, Number, Positive, Section, error_messages, number_or_file
from covmap.study.inputs import Buildings, Clutter, Demand, FloorPlan, Openings, Sites, Terrain, Zones
from covmap.study.network import Fading, NetworkKeys, Receiver
from covmap.study.sweep import Sweep
from covmap.study.yaml_file import read_keys


class Output(NamedTuple):
    """``module`` is imported only when the output is wanted. It has two functions.

    ``files(job)`` names the files before any work, and raises `InputError` if the job cannot have them.
    ``write(view, folder)`` writes them. An output with no module is gathered while the map is made.
    """

    module: str
    description: str


OUTPUTS = {
    "qgis": Output("covmap.report.qgis", "a style beside each layer, and the project `covmap.qgz`"),
    "report": Output("covmap.report.page", "`report.html`"),
    "png": Output("covmap.report.png", "a picture of each main layer"),
    "kmz": Output("covmap.report.kmz", "`covmap.kmz`, for Google Earth"),
    "polygons": Output("covmap.report.polygons", "`polygons.gpkg`, with the covered area and each site's"),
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


class GridKeys(Section):
    resolution_m: Positive | None = Field(
        None,
        description="Pixel size. Default: 0.2 with a floor plan, 2 with buildings, else 10; coarser for a wide map.",
    )
    crs: Crs | None = Field(
        None, description="True to scale, in metres; or `local`. Default: the buildings' if it is so, else UTM."
    )
    bounds: tuple[Number, Number, Number, Number] | None = Field(
        None, description="West, south, east, north in that CRS. Default: the buildings, else round the sites."
    )
    radius_m: Positive | None = Field(None, le=1e6, description="In place of `bounds`: this far round every site.")
    like: File | None = Field(None, description="In place of all the above: the grid of this raster.")

    @model_validator(mode="after")
    def _one_extent(self) -> Self:
        if sum(value is not None for value in (self.bounds, self.radius_m, self.like)) > 1:
            raise ValueError("give only one of bounds, radius_m and like.")
        if self.bounds and not (self.bounds[0] < self.bounds[2] and self.bounds[1] < self.bounds[3]):
            raise ValueError("bounds must be [west, south, east, north], with west < east and south < north.")
        return self


if TYPE_CHECKING:
    Length = float | Path
    Count = float | Path
    Angle = float | Path
    Axis = float | Path
    Truth = float | Path
else:
    Length, Count = number_or_file(Positive), number_or_file(NotNegative)
    Angle, Axis = (number_or_file(Annotated[NotNegative, Field(le=most)]) for most in (90, 180))
    Truth = number_or_file(bool)


class GeometryOverrides(Section):
    h_roof_m: Length | None = Field(None, description="Mean roof height: a number or a raster, as are all these.")
    building_separation_m: Length | None = Field(None, description="Spacing of building rows.")
    street_width_m: Length | None = Field(None, description="Street width.")
    street_orientation_deg: Axis | None = Field(None, description="The street's axis, from grid north.")
    street_angle_deg: Angle | None = Field(None, description="Angle between the path and the street.")
    los: Truth | None = Field(None, description="Line of sight, true or false.")
    wall_count: Count | None = Field(None, description="Walls on the straight line.")
    indoor_depth_m: Count | None = Field(None, description="Depth of indoor pixels.")


class Study(Section):
    """Everything that a map is made from. Only ``sites`` is required.

    Takes the keys of a study file, and a GeoDataFrame wherever the file takes a vector path.
    Raises `covmap.InputError` with every fault that it finds.
    """

    sites: Sites
    buildings: Buildings | None = None
    terrain: Terrain | None = None
    clutter: Clutter | None = None
    floor_plan: FloorPlan | None = None
    openings: Openings | None = None
    grid: GridKeys = Field(default_factory=GridKeys)
    model: ModelChoice = Field(default_factory=ModelChoice)
    diffraction: Diffraction = Field(default_factory=Diffraction)
    indoor: IndoorChoice = Field(default_factory=IndoorChoice)
    geometry: GeometryOverrides = Field(default_factory=GeometryOverrides)
    calibration: File | None = Field(
        None, description="A file from `covmap calibrate`, which corrects the model and replaces its σ."
    )
    receiver: Receiver = Field(default_factory=Receiver)
    fading: Fading = Field(default_factory=Fading)
    network: NetworkKeys | None = None
    demand: Demand | None = None
    zones: Zones | None = None
    layers: list[str] = Field(
        ["rx_power", "path_loss", "coverage", "outage"],
        description="Which layers to make, or `all` that the inputs allow.",
    )
    outputs: Outputs
    sweep: Sweep = None

    _file: Path | None = None
    _variant: str = ""

    def __init__(self, **keys: Any) -> None:
        self._validate(keys, Path.cwd(), "study")

    def _validate(self, keys: dict[str, Any], folder: Path, place: str) -> None:
        given = {key: value for key, value in keys.items() if value is not None}
        try:
            self.__pydantic_validator__.validate_python(given, self_instance=self, context={"folder": folder})
        except ValidationError as error:
            raise InputError(*(f"{place}: {problem}" for problem in error_messages(error))) from None

    __init__.__pydantic_base_init__ = True  # type: ignore[attr-defined]  # validation must not call it again

    @classmethod
    def load(cls, path: str | os.PathLike[str], settings: Iterable[str] = ()) -> Self:
        """Read a study file, then apply each ``"key.path=value"`` in ``settings``. Paths are relative to the file."""
        path, study = Path(path), cls.__new__(cls)
        study._validate(read_keys(path, settings), path.absolute().parent, str(path))
        study._file = path
        return study

    @property
    def place(self) -> str:
        """What to call the study in a message."""
        return str(self._file or "study") + (self._variant and f" ({self._variant})")

    @property
    def walls(self) -> Buildings | FloorPlan | None:
        """Whatever the study has that can block a line of sight."""
        return self.buildings or self.floor_plan

    @property
    def name(self) -> str:
        return (self._file.stem if self._file else "study") + (self._variant and f" ({self._variant})")

    @field_validator("sites", mode="before")
    @classmethod
    def _rows(cls, sites: Any) -> Any:
        return {"rows": sites} if isinstance(sites, list | tuple) else sites

    @field_validator("sweep")
    @classmethod
    def _known_keys(cls, sweep: Any) -> Any:
        variants = sweep if isinstance(sweep, list) else [sweep or {}]
        if strange := {path.split(".")[0] for variant in variants for path in variant} - cls.model_fields.keys():
            raise ValueError("\n".join(unknown("key", key, cls.model_fields) for key in sorted(strange)))
        return sweep

    @field_validator("layers", mode="before")
    @classmethod
    def _known_layers(cls, layers: Any) -> Any:
        layers = [layers] if isinstance(layers, str) else layers
        if not isinstance(layers, list | tuple) or not layers:
            raise ValueError("must be a list of one layer or more, or 'all'.")
        if strange := [name for name in layers if name not in ["all", *LAYERS]]:
            raise ValueError("\n".join(unknown("layer", name, LAYERS) for name in strange))
        return list(dict.fromkeys(layers))


def as_study(source: Study | str | os.PathLike[str]) -> Study:
    if not isinstance(source, Study | str | os.PathLike):
        raise InputError(
            f"study: must be a covmap.Study or the path of a study file, not a {type(source).__name__}. "
            "For keys, use covmap.Study(**keys); for several studies, covmap.run_batch."
        )
    return source if isinstance(source, Study) else Study.load(source)
