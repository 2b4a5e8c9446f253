"""The summary's figures by site and by zone, as CSV."""

from pathlib import Path
from typing import Any

import pandas as pd

from covmap.engine.setup.job import Job
from covmap.io.folder import write_csv

BY_SITE, BY_ZONE = "by_site.csv", "by_zone.csv"
_OF_SITE = ("id", "code", "carrier", "served_area_km2", "covered_area_km2", "served_demand", "covered_demand")


def table_files(job: Job) -> list[str]:
    study = job.study
    return [BY_SITE] * bool("tables" in study.outputs or study.demand or study.zones) + [BY_ZONE] * bool(study.zones)


def write_tables(summary: dict[str, Any], folder: Path) -> None:
    if BY_SITE in summary["files"]:
        write_csv(pd.DataFrame(summary["sites"]).filter(_OF_SITE).round(9), folder / BY_SITE)
    if BY_ZONE in summary["files"]:
        write_csv(pd.json_normalize(summary["zones"], sep="_").round(9), folder / BY_ZONE)
