"""Matches a study's sites to its calibration, and says where the two have parted."""

import json
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pyproj

from covmap.engine.setup.choice import Chosen, choose_clutter, choose_indoor, settle
from covmap.engine.setup.features import FEATURES, MATERIAL
from covmap.errors import Faults, InputError, listing, unknown
from covmap.io.crs import move
from covmap.study.calibration import Automatic, Calibration, FittedSite, Kriging, Position, read_calibration
from covmap.study.choices import ModelChoice
from covmap.study.schema import Study

if TYPE_CHECKING:
    from covmap._jit import Array
    from covmap.engine.setup.stations import Station
    from covmap.geometry.kriging import Field

_SAME_PLACE_M = 1.0
_SAME_BAND = 0.1  # as a share of the frequency


class Tuning(NamedTuple):
    """What a calibration holds for one site."""

    calibration: Calibration
    offset_db: float
    offset_sigma_db: float  # 0 if the offset was measured
    field: "Field | None"


def inputs_of(study: Study) -> list[str]:
    return [key for key in ("buildings", "terrain", "clutter", "floor_plan") if getattr(study, key)]


def model_of(station: "Station") -> dict[str, Any]:
    """Its name and options, without paths."""
    keys = {key: value for key, value in station.outdoor.as_keys().items() if key not in station.outdoor.files}
    return json.loads(json.dumps(keys))


def automatic_of(station: "Station") -> Automatic:
    roles = {"model": station.outdoor, "indoor": station.indoor, "clutter": station.clutter}
    return Automatic(**{key: chosen.as_keys() for key, chosen in roles.items() if chosen and chosen.reason})


def position_of(station: "Station") -> Position:
    site = station.site
    height_m = site.height_m or site.height_amsl_m or site.height_above_roof_m or 0.0
    return Position(x=round(station.x_m, 3), y=round(station.y_m, 3), height_m=height_m, floor=site.floor)


def field_of(points: "Array", kriging: Kriging) -> "Field":
    """From rows of x, y, height and residual."""
    from covmap.geometry.kriging import Field  # SciPy is slow to import, and most studies have no use for it

    reach_m = np.array([kriging.reach_m, kriging.reach_m, kriging.reach_up_m])
    return Field(points[:, :3], points[:, 3], reach_m, kriging.nugget, kriging.cell_m)


def tune(study: Study, stations: list["Station"], crs: pyproj.CRS) -> tuple[list["Station"], list[str]]:
    """The stations with their tunings, and the warnings."""
    if study.calibration is None:
        return stations, []
    calibration, faults = read_calibration(study.calibration), Faults()
    with faults.gather(str(study.calibration)):
        _check(calibration, study)
        matcher = _Matcher(calibration, crs)
        stations = [_with_fitted_models(study, station, matcher.nearest_in_kind(station)) for station in stations]
        tuned = [station._replace(tuning=matcher.tuning(station)) for station in stations]
        if not any(station.tuning for station in tuned):
            raise InputError(_other_model(calibration.sites[0].model, stations[0]))
    faults.raise_any()
    return tuned, [f"{study.calibration}: {doubt}" for doubt in matcher.doubts()]


def _check(calibration: Calibration, study: Study) -> None:
    for name in calibration.terms:
        if name not in FEATURES and not name.startswith(MATERIAL):
            raise InputError(f"terms: {unknown('feature', name, FEATURES)}")
    for key in sorted(set(calibration.inputs) ^ set(inputs_of(study))):
        had = "with" if key in calibration.inputs else "without"
        raise InputError(f"was fitted {had} {key}, unlike this study. Calibrate again, or drop `calibration`.")


def _with_fitted_models(study: Study, station: "Station", then: Automatic) -> "Station":
    """`auto` chooses as it did for the fit, whatever this release of covmap would prefer."""

    def kept(now: Chosen | None, fitted: ModelChoice | None) -> Chosen | None:
        if now is None or not now.reason or fitted is None:
            return now
        return settle(study, fitted.name, fitted.options, "the calibration was fitted with it")

    outdoor = kept(station.outdoor, then.model) or station.outdoor
    indoor = kept(choose_indoor(study, station.site, outdoor), then.indoor)
    return station._replace(outdoor=outdoor, indoor=indoor, clutter=kept(choose_clutter(study, outdoor), then.clutter))


def _in_band(fitted: FittedSite, station: "Station") -> bool:
    return math.isclose(fitted.frequency_mhz, station.site.frequency_mhz, rel_tol=_SAME_BAND)


def _other_model(fitted: dict[str, Any], station: "Station") -> str:
    return (
        f"corrects the model {json.dumps(fitted)}, but site '{station.site.id}' has {json.dumps(model_of(station))}. "
        "Use that model, calibrate again, or drop `calibration`."
    )


class _Matcher:
    """An offset goes with a site's id and band. The kriged residual stays where the antenna was."""

    def __init__(self, calibration: Calibration, crs: pyproj.CRS) -> None:
        self._calibration, self._crs = calibration, crs
        self._sites = {site.id: site for site in calibration.sites}
        self._models = list({json.dumps(site.model): site.model for site in calibration.sites}.values())
        self._was = dict(zip(self._sites, self._rows([site.position for site in self._sites.values()]), strict=True))
        self._masts = self._rows([survey.mast for survey in calibration.surveys])
        self._fields: dict[int, Field] = {}
        self._unmeasured: list[str] = []
        self._moved: list[str] = []
        self._plain: list[str] = []

    def _rows(self, positions: list[Position], crs: pyproj.CRS | None = None) -> "Array":
        """Rows that are close for one antenna only."""
        rows = np.array([(each.x, each.y, each.height_m, 1000 * (each.floor or 0)) for each in positions], float)
        return self._moved_in(rows.reshape(-1, 4), crs or self._calibration.crs)

    def _moved_in(self, rows: "Array", crs: pyproj.CRS) -> "Array":
        return np.column_stack([*move(rows[:, 0], rows[:, 1], crs, self._crs), rows[:, 2:]])

    def nearest_in_kind(self, station: "Station") -> Automatic:
        """What `auto` chose for this site; or else for the one nearest in height, of its band and indoors or out."""
        if (own := self._sites.get(station.site.id)) and _in_band(own, station):
            return own.auto
        here = position_of(station)
        alike = [
            site
            for site in self._sites.values()
            if _in_band(site, station)
            and (site.position.floor is None) == (here.floor is None)
            and bool(site.auto.model) == bool(station.outdoor.reason)
        ]
        return min(alike, key=lambda site: abs(site.position.height_m - here.height_m)).auto if alike else Automatic()

    def tuning(self, station: "Station") -> Tuning | None:
        calibration, site, model = self._calibration, station.site, model_of(station).items()
        fitted = self._sites.get(site.id)
        if fitted and not _in_band(fitted, station):
            fitted = None
        if fitted and not fitted.model.items() <= model:
            raise InputError(_other_model(fitted.model, station))
        if not any(known.items() <= model for known in self._models):
            self._plain.append(site.id)
            return None
        (here,) = self._rows([position_of(station)], self._crs)
        if fitted is None:
            self._unmeasured.append(site.id)
            return Tuning(calibration, calibration.other_offset_db, calibration.other_sigma_db, self._field(here))
        if np.linalg.norm(self._was[site.id] - here) > _SAME_PLACE_M:
            self._moved.append(site.id)
        return Tuning(calibration, fitted.offset_db, 0.0, self._field(here))

    def _field(self, here: "Array") -> "Field | None":
        calibration, gaps_m = self._calibration, np.linalg.norm(self._masts - here, axis=1)
        if calibration.kriging is None or gaps_m.min(initial=np.inf) > _SAME_PLACE_M:
            return None
        if (k := int(gaps_m.argmin())) not in self._fields:
            points = self._moved_in(np.array(calibration.surveys[k].points), calibration.crs)
            self._fields[k] = field_of(points, calibration.kriging)
        return self._fields[k]

    def doubts(self) -> Iterator[str]:
        offset = f"{self._calibration.other_offset_db:+.1f} dB"
        for ids, doubt in (
            (self._unmeasured, f"these sites were not measured in their band, and take the usual offset of {offset}"),
            (self._moved, "these sites have moved, so they keep their offsets but lose the local correction"),
            (self._plain, "these sites have a model that was not fitted, and are left uncorrected"),
        ):
            if ids:
                yield f"{doubt}: {listing(ids, 10)}."
