"""A study's land cover within a window, as the kernels want it."""

import numpy as np

from covmap._jit import Array
from covmap._jit.translate import as_number
from covmap.engine.setup.job import Job
from covmap.geometry.clutter import UNKNOWN, ClutterGrid
from covmap.geometry.grid import Bounds
from covmap.study.clutter import CoverClass


def read_cover(job: Job, window: Bounds) -> tuple[ClutterGrid | None, dict[str, Array]]:
    """The land cover, and by class number each quantity that a receiver takes from its class."""
    if job.clutter is None or job.study.clutter is None:
        return None, {}
    lattice = job.clutter.read(window, job.crs, job.grid.resolution_m)
    classes = [CoverClass(env="urban"), *job.study.clutter.meanings.values()]  # unknown land is the models' default
    columns: dict[str, list[float]] = {
        "cover": [as_number(each.env) for each in classes],
        "cover_height_m": [each.top_m for each in classes],
        "class_loss_db": [each.loss_db for each in classes],
        "unknown_cover": [number == UNKNOWN for number in range(len(classes))],
    }
    is_water = np.array([each.env == "water" for each in classes], np.float32)
    canopy_m = np.array([each.top_m * (each.env == "trees") for each in classes], np.float32)
    return ClutterGrid(lattice, is_water, canopy_m), {
        name: np.array(column, np.float32) for name, column in columns.items()
    }
