"""Makes the study that one variant of a sweep stands for."""

from pathlib import Path
from typing import Any

from pydantic import BaseModel

from covmap.errors import Faults
from covmap.study.inputs import Sites
from covmap.study.saving import given_keys
from covmap.study.schema import Study
from covmap.study.sweep import Variant
from covmap.study.yaml_file import with_value


def vary(study: Study, name: str, variant: Variant) -> Study:
    """The study with these values, and no sweep. Paths among them start from the study's file."""
    varied, faults, keys = Study.__new__(Study), Faults(), _plain(study) | {"sweep": None}
    place = f"{study.place} ({name})"
    for path in sorted(variant, key=lambda path: path.count(".")):  # a whole section first, then keys within it
        route = path.split(".")
        if route[0] == "sites" and route[1:] and route[1] not in Sites.model_fields:
            if isinstance(keys["sites"], list | tuple):
                keys["sites"] = {"rows": keys["sites"]}
            route.insert(1, "rows" if route[1].isdecimal() else "override")
        with faults.gather(place):
            keys = with_value(keys, route, variant[path], path)
    faults.raise_any()
    varied._validate(keys, study._file.absolute().parent if study._file else Path.cwd(), place)
    varied._file, varied._variant = study._file, name
    return varied


def _plain(value: Any) -> Any:
    return {key: _plain(each) for key, each in given_keys(value).items()} if isinstance(value, BaseModel) else value
