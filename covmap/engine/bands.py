"""The bands of a map's layers: one to each floor."""

from typing import NamedTuple

from covmap.engine.job import Job
from covmap.engine.scene import Scene
from covmap.errors import InputError, listing

MOST_BANDS = 1000


class Band(NamedTuple):
    """``codes`` are the sites that may serve, or None for all. ``name`` is empty for the only band of a plain map."""

    name: str
    floor: int
    codes: frozenset[int] | None
    layers: list[str]


def listed_floors(job: Job) -> list[int]:
    """Those that are known before the buildings are read."""
    floors = job.study.receiver.floors
    return floors if isinstance(floors, list) else [0]


def floors_of(scene: Scene) -> list[int]:
    job, storeys = scene.job, scene.storeys
    floors = list(storeys) if job.study.receiver.floors == "all" else listed_floors(job)
    if min(floors) < min(storeys[0], 0):
        raise InputError(f"{job.study.place}: receiver.floors: there is no floor {min(floors)}. The ground floor is 0.")
    if absent := [str(floor) for floor in floors if floor and floor not in storeys]:
        job.warn(
            f"receiver.floors: no building on the map has floor {listing(absent, 10)}, so it has no values. "
            f"The top floor is {storeys[-1]}."
        )
    return floors


def bands_of(job: Job, floors: list[int]) -> list[Band]:
    named = job.study.receiver.floors is not None
    bands = [Band(f"floor {floor}" if named else "", floor, None, job.layers) for floor in floors]
    if len(bands) > MOST_BANDS:
        raise InputError(f"{job.study.place}: that makes {len(bands):,} bands, and the limit is {MOST_BANDS:,}.")
    return bands


def band_names(bands: list[Band]) -> dict[str, list[str]]:
    """For each layer that has named bands."""
    names = {layer: [band.name for band in bands if layer in band.layers] for layer in bands[0].layers}
    return {layer: own for layer, own in names.items() if own != [""]}
