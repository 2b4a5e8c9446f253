"""A pixel's value depends on the inputs and the resolution alone."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest

import covmap
from covmap.layers import LAYERS
from covmap.runs import mapping
from covmap.runs.points import COLUMNS
from tests.scenes import ROOT, SAN_FRANCISCO, at, centres, site, study

CONFIG = ROOT / "configs" / "san-francisco.yaml"


def load(*settings):
    return covmap.Study.load(CONFIG, ["layers=all", *settings])


@pytest.fixture(scope="module")
def whole():
    return covmap.run(load(), threads=2)


def assert_identical(result, whole, window=np.s_[:, :]):
    for name in whole:
        np.testing.assert_array_equal(result[name], whole[name][window], err_msg=name)


@pytest.mark.parametrize(("side", "threads"), [(64, 2), (1024, 1)])
def test_tiles_and_threads(whole, monkeypatch, side, threads):
    monkeypatch.setattr(mapping, "tile_side", lambda *_: side)
    assert_identical(covmap.run(load(), threads=threads), whole)


def test_narrow_bounds_that_hold_no_site(whole):
    narrow = covmap.run(load("grid.bounds=[552206, 4183590, 552340, 4183738]"))
    assert_identical(narrow, whole, np.s_[331:405, 503:570])


def test_bounds_with_terrain_that_must_be_resampled():
    wide, narrow = (
        covmap.run(load("grid.crs=EPSG:26910", "sites.crs=EPSG:32610", f"grid.bounds={bounds}"))
        for bounds in ([551200, 4183550, 552400, 4184400], [552206, 4183590, 552340, 4183738])
    )
    assert_identical(narrow, wide, np.s_[331:405, 503:570])


def test_the_order_of_rows(whole):
    shuffled = load()
    shuffled.buildings.path = gpd.read_file(SAN_FRANCISCO / "buildings.gpkg").sample(frac=1, random_state=1)
    shuffled.sites.path = pd.read_csv(SAN_FRANCISCO / "sites.csv").sample(frac=1, random_state=1)
    assert_identical(covmap.run(shuffled), whole)


def test_the_resolved_study_runs_again(whole):
    assert_identical(covmap.run(covmap.Study(**whole.summary["study"])), whole)


def test_a_point_on_a_pixel_centre_equals_the_map(whole):
    pixels = np.random.default_rng(3).choice(whole["rx_power"].size, 3000)
    seen = at(load(), *np.column_stack([axis.ravel()[pixels] for axis in centres(whole)]))
    layer_of = {layer.quantity: name for name, layer in LAYERS.items()}
    for column, quantity in COLUMNS.items():
        if quantity in layer_of:
            np.testing.assert_allclose(
                seen[column].astype(float), whole[layer_of[quantity]].ravel()[pixels], atol=0.001, err_msg=column
            )
    ids = np.array([each["id"] for each in whole.summary["sites"]])
    assert seen.site.tolist() == ids[whole["best_server"].ravel()[pixels] - 1].tolist()


@pytest.mark.parametrize("model", ["free-space", "cost231-hata", "cost-wi"])
def test_an_isotropic_site_on_flat_ground_is_round_with_no_hole(model):
    bounds = (-601, -601, 601, 601)
    result = covmap.run(study(site(height_m=1.5), model=model, bounds=bounds, layers=["path_loss"]))
    loss_db = result["path_loss"].ravel()[np.argsort(np.hypot(*centres(result)).ravel(), kind="stable")]
    assert 0 < loss_db[0] < 60
    assert np.diff(loss_db).min() > -0.001
