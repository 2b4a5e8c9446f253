"""Each test starts fresh processes, because that is where a disk cache goes wrong."""

import os
import subprocess
import sys

import pytest

PROGRAM = """
import logging
import numpy as np
from covmap._jit import kernel
from covmap._jit.fuse import Formula, Loop
import far_away

logging.basicConfig()
logging.getLogger("covmap.compile").setLevel(logging.INFO)

@kernel
def direct(x):
    return far_away.compiled(x)

loop = Loop({"y": Formula.of(far_away.formula)}, ["y"], {})
print(direct(1.0), loop(loop.pack({}), {"x": np.ones(1, "f4")}, 1)["y"][0])
"""
FAR_AWAY = """
from covmap._jit import helper
OFFSET = {}
def inner(x): return x + OFFSET
def formula(x): return 2.0 * inner(x)
compiled = helper(inner)
"""


@pytest.fixture
def run(tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)

    def run(offset, cache=tmp_path / "cache"):
        (tmp_path / "far_away.py").write_text(FAR_AWAY.format(offset))
        environment = os.environ | {"COVMAP_CACHE_DIR": str(cache)}
        done = subprocess.run(
            [sys.executable, "-B", tmp_path / "program.py"], env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return done.stdout.split(), "Compiling" in done.stderr

    return run


def test_the_cache_is_used_until_an_edit_elsewhere_or_damage(run, tmp_path):
    assert run(1.0) == (["2.0", "4.0"], True)
    assert run(1.0) == (["2.0", "4.0"], False)
    assert run(2.0) == (["3.0", "6.0"], True)
    for entry in (tmp_path / "cache").rglob("*.bin"):
        entry.write_bytes(entry.read_bytes()[:-9])
    assert run(2.0) == (["3.0", "6.0"], True)


def test_a_kernel_may_move_to_another_module(tmp_path):
    for name in ("old_home", "new_home"):
        home = tmp_path / f"{name}.py"
        home.write_text("from covmap._jit import kernel\ntwice = kernel(lambda x: 2 * x)")
        environment = os.environ | {"COVMAP_CACHE_DIR": str(tmp_path / "cache")}
        program = f"import {name}; assert {name}.twice(2) == 4"
        subprocess.run([sys.executable, "-B", "-c", program], cwd=tmp_path, env=environment, check=True)
        home.unlink()


def test_a_cache_that_cannot_be_written_is_done_without(run, tmp_path):
    under_a_file = tmp_path / "program.py" / "cache"  # which stops even root
    assert run(1.0, under_a_file) == (["2.0", "4.0"], True)


def test_a_kernel_that_moves_to_another_module_is_compiled_again(tmp_path):
    for name in ("old_home", "new_home"):
        module = tmp_path / f"{name}.py"
        module.write_text("from covmap._jit import kernel\n@kernel\ndef twice(x): return 2 * x")
        command = [sys.executable, "-B", "-c", f"import {name}; assert {name}.twice(2) == 4"]
        subprocess.run(command, cwd=tmp_path, env=os.environ | {"COVMAP_CACHE_DIR": str(tmp_path)}, check=True)
        module.unlink()
