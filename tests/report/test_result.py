"""A finished run, from Python."""

import numpy as np
import pytest
import rioxarray  # noqa: F401 - gives datasets their `rio`
from matplotlib.figure import Figure

import covmap
from covmap.io.layer_files import reduced
from tests.report.runs import AMPERSAND, EAST_M, NEAR, NORTH_M, SCRIPT, value_at
from tests.scenes import site, study


def test_open_gives_what_run_gave(bare):
    opened = covmap.open(str(bare.folder))
    assert (list(opened), opened.transform, opened.crs) == (list(bare), bare.transform, bare.crs)
    for name in bare:
        np.testing.assert_array_equal(opened[name], bare[name], strict=True)


def test_open_names_what_is_missing(tmp_path):
    with pytest.raises(covmap.InputError, match=r"holds no summary\.json"):
        covmap.open(tmp_path)
    covmap.run(study(model="free-space", outputs=[]), tmp_path)
    (tmp_path / "outage.tif").unlink()
    with pytest.raises(covmap.InputError, match=r"outage\.tif is missing"):
        covmap.open(tmp_path)


def test_plot_draws_in_the_grids_coordinates(on_earth):
    ax = on_earth.plot("best_server", Figure().add_subplot())
    assert list(ax.images[0].get_extent()) == [EAST_M - 100, EAST_M + 140, NORTH_M - 100, NORTH_M + 100]
    row, column = (int(place) for place in np.argwhere(on_earth["best_server"] == 0)[0])
    assert ax.images[0].get_array()[-1 - row, column].tolist() == [0xD4, 0xD4, 0xD4, 255]  # stored south first
    assert [text.get_text() for text in ax.get_legend().texts][1:] == [AMPERSAND, "no value"]
    assert SCRIPT in [text.get_text() for text in ax.texts]
    scale_bar, length = ax.artists[0].get_child().get_children()
    assert (scale_bar.get_children()[0].get_width(), length.get_text()) == (50, "50 m")
    with pytest.raises(KeyError, match="Did you mean 'rx_power'"):
        on_earth.plot("rx_pwer")


def test_a_notebook_shows_a_map_and_the_figures(bare):
    assert "data:image/png;base64,iVBOR" in (html := bare._repr_html_()) and "<b>100.0%</b> covered" in html


def test_to_xarray_keeps_places_units_and_the_crs(on_earth):
    dataset = on_earth.to_xarray()
    assert dataset["rx_power"].sel(x=NEAR[0], y=NEAR[1]) == value_at(on_earth, "rx_power", NEAR)
    assert (dataset["rx_power"].units, dataset["coverage"].rio.nodata) == ("dBm", 255)
    assert (dataset["rx_power"].rio.crs.to_epsg(), dataset.rio.transform()) == (32610, on_earth.transform)


def test_a_reduced_layer_keeps_its_place_in_memory_and_on_disk(tmp_path):
    wide = study(site(x=901, y=101), bounds=(0, 0, 1200, 600), resolution_m=1, model="free-space", outputs=[])
    for result in (covmap.run(wide), covmap.run(wide, tmp_path)):
        level_dbm = reduced(result, "rx_power", 500)
        assert level_dbm.shape == (150, 300)
        assert np.unravel_index(level_dbm.argmax(), level_dbm.shape) == (499 // 4, 901 // 4)
