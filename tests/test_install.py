"""The package as users get it, away from the checkout."""

import os
import subprocess
import sys

import pytest

from tests.scenes import ROOT


def call(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_init_and_run(source, tmp_path):
    if source == "wheel":
        call(sys.executable, "-m", "build", "--outdir", tmp_path, ROOT)  # by way of the sdist
        (package,) = tmp_path.glob("*.whl")
    elif (ROOT / ".git").exists():
        package = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("not a git checkout")
    site = tmp_path / "site"
    call(sys.executable, "-m", "pip", "install", "--no-deps", "--target", site, package)
    assert (site / "covmap" / "py.typed").is_file()
    there = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    assert call(sys.executable, "-c", "import covmap; print(covmap.__file__)", **there).startswith(str(site))
    call(site / "bin" / "covmap", "init", "first", **there)
    call(site / "bin" / "covmap", "run", "first/study.yaml", "--out", "map", **there)
    assert (tmp_path / "map" / "outage.tif").stat().st_size > 100_000
