import pytest

import covmap
from tests.report.runs import run_on_earth
from tests.scenes import study


@pytest.fixture(scope="session")
def on_earth(tmp_path_factory):
    return run_on_earth(tmp_path_factory.mktemp("earth"))


@pytest.fixture(scope="session")
def bare(tmp_path_factory):
    """The default outputs in local metres, with no buildings and no terrain."""
    return covmap.run(study(model="free-space"), tmp_path_factory.mktemp("bare"))
