import math
import multiprocessing
import platform
import re
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest

import covmap
from covmap._jit import kernel
from covmap._jit.fuse import Formula, Loop
from covmap.errors import WarningLog
from covmap.job.area import read_area
from covmap.job.job import open_job
from covmap.job.wiring import sectors_of
from tests.scenes import ROOT, slab_town, study

RANGE = np.linspace(-20, 20, 2001)


def series(function):
    """A formula that calls `function` by a global name, as a model would."""
    return eval("lambda x: function(x)", {"function": function})


@pytest.mark.interpreted
@pytest.mark.parametrize(
    ("function", "x", "tolerance"),
    [
        (np.log10, np.geomspace(1e-9, 1e12, 2001), {"atol": 2e-6}),
        (np.log10, np.array([0, -1, np.nan]), {}),
        (np.exp, np.append(RANGE, [np.nan, -np.inf]), {"rtol": 2e-6}),
        (np.arctan, RANGE, {"atol": 1e-6}),
        (np.tanh, RANGE, {"atol": 1e-6}),
        (np.sin, RANGE, {"atol": 3e-6}),
        (np.cos, RANGE, {"atol": 3e-6}),
        (math.erfc, RANGE / 4, {"atol": 1e-6}),
    ],
)
def test_the_fast_series_match_the_library(function, x, tolerance):
    x = x.astype(np.float32)
    loop = Loop({"y": Formula.of(series(function))}, ["y"], {})
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(
            loop(loop.pack({}), {"x": x}, x.size)["y"], np.vectorize(function)(x.astype(float)), **tolerance
        )


@pytest.mark.skipif(platform.machine() != "x86_64", reason="reads x86 assembly")
def test_the_map_loop_uses_vector_instructions_in_single_precision():
    job = open_job(covmap.Study.load(ROOT / "configs" / "san-francisco.yaml"))
    sector = next(sectors_of(job, read_area(job, job.grid.bounds, WarningLog()).masts))
    constants = sector.loss.constants | sector.parameters | {"receiver_height_m": 1.5, "floor": 0}
    loop = Loop(sector.loss, ["path_loss_db", "link_flags"], constants)
    fresh = kernel(loop.kernel.py_func, fastmath=("contract",))
    fresh._cache = numba.core.caching.NullCache()  # cached code cannot be inspected
    fresh.compile(signature := (numba.float32[::1],) * (1 + len(loop.arrays) + 2))
    assembly = fresh.inspect_asm(signature)
    assert len(re.findall(r"divps", assembly)) >= 10  # one for each logarithm, at least
    assert not re.search(r"(mul|div)[sp]d|log10f?\b@", assembly)


def total_loss_db(_=None):
    return float(covmap.run(study(buildings=slab_town()), threads=2)["path_loss"].sum())


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_runs_from_two_threads_and_after_a_fork():
    expected_db = total_loss_db()
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(total_loss_db, range(4))) == [expected_db] * 4
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(total_loss_db).get(timeout=120) == expected_db
