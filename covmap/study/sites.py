"""A site: one sector, checked and in standard units."""

import math
import re
from pathlib import Path
from typing import Annotated, Any, Self

import pyproj
from pydantic import Field, ValidationError, model_validator

from covmap.antennas.sector import Sector
from covmap.errors import Faults, InputError, nearest
from covmap.io.crs import WGS84
from covmap.io.tables import Table, read_table, table_from_rows
from covmap.models.budget import DIPOLE_GAIN_DBI, watts_to_dbm
from covmap.study.fields import NotATruthValue, NotNegative, Number, Positive, Section, worded
from covmap.study.inputs import Sites
from covmap.study.schema import ModelChoice

MOST_SITES = 200_000
_POWERS = ("eirp_dbm", "eirp_w", "erp_dbm", "erp_w", "power_dbm", "power_w")
_HEIGHTS = ("height_m", "height_amsl_m", "height_above_roof_m")
_GAINS = ("gain_dbi", "gain_dbd")
_POWER_CHOICES = "one of eirp_dbm, eirp_w, erp_dbm or erp_w; or power_dbm or power_w with gain_dbi or gain_dbd"
_TEXT = ("id", "model", "carrier")

Decibels = Annotated[Number, Field(ge=-100, le=150)]
Tilt = Annotated[Number, Field(ge=-90, le=90)]


class Site(Section):
    id: str = Field(description="Any text, unique. Default: the row's number.")
    lon: Number | None = Field(None, description="Longitude in WGS 84 degrees.")
    lat: Number | None = Field(None, description="Latitude.")
    x: Number | None = Field(None, description="In place of those: easting, in the grid's CRS or `sites.crs`.")
    y: Number | None = Field(None, description="Northing.")
    height_m: Positive | None = Field(None, le=20_000, description="The antenna above the ground.")
    height_amsl_m: Number | None = Field(None, le=20_000, description="Or above sea level; needs terrain.")
    height_above_roof_m: NotNegative | None = Field(None, le=1000, description="Or above the roof it stands on.")
    frequency_mhz: Number = Field(ge=10, le=300_000, description="Carrier frequency.")
    eirp_dbm: Decibels | None = Field(None, description="Radiated power at the peak of the pattern.")
    eirp_w: Positive | None = Field(None, description="Or the same in watts.")
    erp_dbm: Decibels | None = Field(None, description="Or relative to a dipole.")
    erp_w: Positive | None = Field(None, description="Or that in watts.")
    power_dbm: Decibels | None = Field(None, description="Or the transmitter's power, with a gain.")
    power_w: Positive | None = Field(None, description="Or that in watts.")
    gain_dbi: Decibels | None = Field(None, description="Peak gain of the antenna.")
    gain_dbd: Decibels | None = Field(None, description="Or relative to a dipole.")
    feeder_loss_db: NotNegative | None = Field(None, description="Between transmitter and antenna. Default: 0.")
    azimuth_deg: Number | None = Field(
        None, ge=-360, le=360, description="Clockwise from true north. Makes it a sector."
    )
    tilt_deg: Tilt | None = Field(None, description="Mechanical tilt; down is positive.")
    electrical_tilt_deg: Tilt | None = Field(None, description="Lowers the beam all round.")
    beamwidth_deg: Positive | None = Field(None, le=360, description="Between the -3 dB points. Default: 65.")
    vertical_beamwidth_deg: Positive | None = Field(None, le=360, description="Default: 10.")
    front_to_back_db: NotNegative | None = Field(None, description="The most that the pattern loses. Default: 30.")
    bandwidth_mhz: Positive | None = Field(None, description="Channel width.")
    carrier: str | None = Field(None, description="A name for the channel. Default: its frequency.")
    load: NotNegative | None = Field(None, le=1, description="The share of the time that it interferes, from 0 to 1.")
    cell_offset_db: Decibels | None = Field(None, description="Added to its level in the choice of server.")
    noise_figure_db: NotNegative | None = Field(None, le=100, description="Of the site's receiver, for the uplink.")
    floor: Annotated[int, NotATruthValue] | None = Field(
        None, ge=-20, le=300, description="The storey of a site indoors; 0 is the ground floor."
    )
    radius_m: Positive | None = Field(None, description="The site serves nothing beyond this. Default: no limit.")
    model: ModelChoice | None = Field(None, description="This site's model, in place of the study's.")

    def _given(self, *keys: str) -> list[str]:
        return [key for key in keys if getattr(self, key) is not None]

    @model_validator(mode="after")
    def _complete(self) -> Self:
        faults, powers, gains = [], self._given(*_POWERS), self._given(*_GAINS)
        if self._given("lon", "lat", "x", "y") not in (["lon", "lat"], ["x", "y"]):
            faults.append("give the position as lon and lat, or as x and y.")
        elif self.lon is not None and self.lat is not None and (abs(self.lat) > 90 or abs(self.lon) > 360):
            cause = "Are they swapped?" if abs(self.lon) <= 90 and abs(self.lat) <= 180 else "For metres, use x and y."
            faults.append(f"lon {self.lon:.10g}, lat {self.lat:.10g} is no place on Earth. {cause}")
        if len(self._given(*_HEIGHTS)) != 1:
            faults.append(f"give exactly one of {', '.join(_HEIGHTS)}.")
        if len(powers) != 1:
            faults.append(f"has {' and '.join(powers) or 'no power'}. Give {_POWER_CHOICES}.")
        elif powers[0].startswith("power") and len(gains) != 1:
            faults.append(f"{powers[0]} needs exactly one of gain_dbi and gain_dbd (gain_dbi: 0 for none).")
        elif not powers[0].startswith("power") and (extra := gains + self._given("feeder_loss_db")):
            faults.append(f"{powers[0]} already includes {' and '.join(extra)}. Give {_POWER_CHOICES}.")
        if self.azimuth_deg is None and (self.tilt_deg or (self.beamwidth_deg or 360) < 360):
            faults.append("beamwidth_deg and tilt_deg need an azimuth_deg. To tilt all round, use electrical_tilt_deg.")
        if faults:
            raise ValueError("\n".join(faults))
        return self

    @property
    def radiated_dbm(self) -> float:
        """The EIRP, however it was given."""
        (key,) = self._given(*_POWERS)
        level_dbm = watts_to_dbm(getattr(self, key)) if key.endswith("_w") else getattr(self, key)
        over_dipole = key.startswith("erp") or self.gain_dbd is not None
        gain_db = (self.gain_dbi or self.gain_dbd or 0.0) + DIPOLE_GAIN_DBI * over_dipole
        return float(level_dbm + gain_db - (self.feeder_loss_db or 0.0))

    @property
    def sector(self) -> Sector | None:
        """None for an isotropic antenna."""
        if self.azimuth_deg is None and self.vertical_beamwidth_deg is None and not self.electrical_tilt_deg:
            return None
        all_round = self.azimuth_deg is None or self.beamwidth_deg == 360
        return Sector(
            azimuth_deg=self.azimuth_deg or 0.0,
            tilt_deg=self.tilt_deg or 0.0,
            electrical_tilt_deg=self.electrical_tilt_deg or 0.0,
            beamwidth_deg=math.inf if all_round else self.beamwidth_deg or 65.0,
            vertical_beamwidth_deg=self.vertical_beamwidth_deg or 10.0,
            front_to_back_db=30.0 if self.front_to_back_db is None else self.front_to_back_db,
        )


class SiteList(list[Site]):
    """Sites in the order of their ids, which is the order of their `best_server` codes."""

    source: str
    crs: pyproj.CRS | None
    unused_columns: list[str]
    warnings: list[str]
    files: list[Path]  # the antenna patterns

    def position(self, site: Site) -> tuple[Any, Any, pyproj.CRS | None]:
        """A site's coordinates and their CRS; None is the grid's."""
        return (site.x, site.y, self.crs) if site.lon is None else (site.lon, site.lat, WGS84)

    def place(self, site: Site) -> str:
        return f"{self.source}, site '{site.id}'"


def read_sites(keys: Sites, study_place: str) -> SiteList:
    if keys.path is not None:
        table = read_table(keys.path, Site.model_fields, keys.columns, "sites")
    else:
        table = table_from_rows(keys.rows or [], f"{study_place}: sites", keys.columns)
    if not 0 < len(table) <= MOST_SITES:
        raise InputError(f"{table.name}: has {len(table):,} sites. There must be from 1 to {MOST_SITES:,}.")
    faults, sites = Faults(), SiteList()
    sites.source, sites.crs = table.name, keys.crs or table.crs
    sites.unused_columns = _unused_columns(table, keys, faults)
    sites.files, sites.warnings = [], []
    if sites.unused_columns:
        sites.warnings.append(f"{table.name}: these columns are not used: {', '.join(map(str, sites.unused_columns))}.")
    first_with_id: dict[str, str] = {}
    for k, row in enumerate(table.records(Site.model_fields, text=_TEXT)):
        row = {"id": str(k + 1)} | keys.defaults | row
        if (earlier := first_with_id.setdefault(row["id"], table.row_name(k))) != table.row_name(k):
            faults.add(f"{table.place(k)}: duplicate id '{row['id']}', first used in {earlier}.")
        try:
            sites.append(Site.model_validate(row))
        except ValidationError as error:
            for fault in worded(error):
                faults.add(f"{table.place(k)} (site '{row['id']}'): {fault}")
    faults.raise_any()
    sites.sort(key=_natural_order)
    return sites


def _natural_order(site: Site) -> tuple[str, str]:
    """S2 comes before S10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), site.id), site.id


def _unused_columns(table: Table, keys: Sites, faults: Faults) -> list[str]:
    """Columns such as a site's address are let by. One that may be a key, misspelt or without its unit, is not."""
    unused = []
    for column, written in table.columns.items():
        if column in Site.model_fields:
            continue
        alike = [key for key in Site.model_fields if key.startswith(f"{column}_") or nearest(column, [key], 0.84)]
        stem = column.rpartition("_")[0]
        alike = alike or [key for key in Site.model_fields if stem and key.rpartition("_")[0] == stem]
        if alike and not any(key in table.columns or key in keys.defaults for key in alike):
            choice = " or ".join(alike)
            faults.add(
                f"{table.name}: unknown column '{written}'. Did you mean {choice}? "
                "Rename it, or map it in sites.columns."
            )
        elif keys.rows is not None or column == "antenna":
            hint = f" Did you mean {alike[0]}?" if alike else f" The keys are: {', '.join(Site.model_fields)}."
            faults.add(f"{table.name}: unknown key '{written}'.{hint}")
        else:
            unused.append(written)
    return unused
