"""What a run records about itself: `summary.json`, the layers' provenance, and the warning on flags."""

import hashlib
import json
from typing import Any

from covmap import __version__
from covmap.analysis.census import Census
from covmap.analysis.tally import Tally
from covmap.engine.runs.bands import Band, band_names
from covmap.engine.runs.survey import Survey
from covmap.engine.runs.tiles import Counts
from covmap.engine.setup.job import Job
from covmap.engine.world.scene import Scene
from covmap.io.cog import transform_of
from covmap.io.crs import describe
from covmap.io.folder import SUMMARY_FORMAT
from covmap.layers import FLAG_MEANINGS, Flag
from covmap.study.radios import radios_of


def summarise(
    scene: Scene | Survey,
    bands: list[Band],
    counts: Counts,
    census: Census | None,
    files: list[str],
    inputs: dict[str, str],
) -> dict[str, Any]:
    """The leading figures are those of the first band, which is also the one that is drawn."""
    job, grid, tallies, tally = scene.job, scene.job.grid, counts.tallies, counts.tallies[0]
    radios = radios_of(job.study, [station.site for station in job.stations])
    pixel_km2 = grid.resolution_m**2 / 1e6
    floors = {band.floor: own for band, own in zip(bands, tallies, strict=True) if band.codes is None}
    all_floors = Tally.total(floors.values())
    flag_shares = all_floors.flag_shares()
    warn_of_flags(job, flag_shares, "pixels")
    findings = scene.findings
    summary: dict[str, Any] = {
        "format": SUMMARY_FORMAT,
        "covmap": __version__,
        "study": resolved_study(job),
        "inputs": inputs,
        "choices": choices(job),
        "grid": {
            "columns": grid.columns,
            "rows": grid.rows,
            "transform": list(transform_of(grid))[:6],
            "wkt": job.crs.to_wkt(),
        },
        "layers": job.layers,
        "files": files,
        "bands": band_names(bands),
        **tally.areas(pixel_km2),
        "flags": {flag.name: share for flag, share in flag_shares.items()},
        "buildings": findings.building_counts,
        "warnings": job.warnings,
        "sites": [
            {
                "id": station.site.id,
                "code": station.code,
                "x": station.x_m,
                "y": station.y_m,
                "height_m": findings.mast_heights_m.get(station.code, station.site.height_m),
                "frequency_mhz": station.site.frequency_mhz,
                "eirp_dbm": station.site.radiated_dbm,
                **({"offset_db": station.offset_db} if station.tuning else {}),
                "azimuth_deg": station.site.azimuth_deg,
                "model": station.outdoor.as_keys(),
                "indoor": station.indoor and station.indoor.as_keys(),
                "reason": station.outdoor.reason or None,
                **radio.as_keys(),
                "served_area_km2": int(tally.by_server[station.code].sum()) * pixel_km2,
                "covered_area_km2": int(tally.by_server[station.code, 1]) * pixel_km2,
            }
            for station, radio in zip(job.stations, radios, strict=True)
        ],
    }
    if job.study.receiver.floors is not None:
        summary["floors"] = [{"floor": floor, **own.areas(pixel_km2)} for floor, own in floors.items()]
        summary["all_floors"] = all_floors.areas(pixel_km2)
    if job.study.network and job.study.network.per_carrier:
        summary["carriers"] = [
            {"carrier": band.carrier, **own.areas(pixel_km2)}
            for band, own in zip(bands, tallies, strict=True)
            if band.carrier and band.floor == bands[0].floor
        ]
    if census and counts.heads:
        census.add_to(summary, counts.heads, pixel_km2)
    return summary | {"run": hashlib.sha256(json.dumps(summary).encode()).hexdigest()[:16]}


def resolved_study(job: Job) -> dict[str, Any]:
    """The study's keys with every default filled in. As YAML or JSON, it runs again to the same pixels."""
    study = job.study
    keys = study.model_dump(mode="json", exclude_none=True, exclude={"sites": {"rows"}})
    if study.sites.rows is not None:
        keys["sites"] = [station.site.model_dump(mode="json", exclude_none=True) for station in job.stations]
        keys["sites"] = {"rows": keys["sites"], "crs": describe(study.sites.crs)} if study.sites.crs else keys["sites"]
    keys["grid"] = {"crs": describe(job.crs), "resolution_m": job.grid.resolution_m, "bounds": list(job.grid.bounds)}
    keys["layers"] = job.layers
    if study.receiver.snr_db is None and study.network is None:
        keys["receiver"]["threshold_dbm"] = study.receiver.least_level_dbm(None)
    if study.fading.has_shadowing and job.common_sigma_db is not None:
        keys["fading"]["sigma_db"] = job.common_sigma_db
    for key, role in (("model", "outdoor"), ("indoor", "indoor")):
        first, *others = (getattr(station, role) for station in job.stations)
        if first is not None and all(other and other.as_keys() == first.as_keys() for other in others):
            keys[key] = first.as_keys()
    return keys


def choices(job: Job) -> list[str]:
    """What `auto` chose, and why."""
    roles = {"model": "outdoor", "indoor": "indoor", "clutter": "clutter"}
    said = (
        f"{key}: auto chose {chosen.model.name}: {chosen.reason}."
        for key, role in roles.items()
        for chosen in (getattr(station, role) for station in job.stations)
        if chosen and chosen.reason
    )
    return list(dict.fromkeys(said))


def provenance(summary: dict[str, Any]) -> dict[str, str]:
    """The tags that every layer carries."""
    return {
        "TIFFTAG_SOFTWARE": f"covmap {summary['covmap']}",
        "COVMAP_RUN": summary["run"],
        "COVMAP_STUDY": json.dumps(summary["study"]),
        "COVMAP_INPUTS": json.dumps(summary["inputs"]),
    }


def warn_of_flags(job: Job, shares: dict[Flag, float], things: str) -> None:
    if said := [f"{percent(share)} {FLAG_MEANINGS[flag]}" for flag, share in shares.items() if share]:
        job.warn(f"Flagged {things}: {'; '.join(said)}.")


def percent(share: float) -> str:
    """Never rounded to all or nothing."""
    return "<0.1%" if 0 < share < 0.0005 else ">99.9%" if 0.9995 <= share < 1 else f"{share:.1%}"
