"""A DEM in tiles is interpolated across its seams."""

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

from covmap.io.crs import LOCAL
from covmap.io.rasters import open_raster
from covmap.io.terrain import elevations_at, read_dem
from tests.scenes import write_raster


def rough_m(x, y):
    return 100 + 40 * np.sin(x * 0.37) * np.cos(y * 0.23)


@pytest.mark.parametrize("overlap_m", [0, 10])
def test_four_tiles_give_the_bilinear_surface_of_all_their_cells(tmp_path, overlap_m):
    boxes = [(w, s, e, n) for w, e in ((0, 120 + overlap_m), (120, 300)) for s, n in ((0, 170 + overlap_m), (170, 300))]
    paths = [write_raster(tmp_path / f"{k}.tif", rough_m, box, 10) for k, box in enumerate(boxes)]
    tiles, centres_m = [open_raster(path, "terrain", LOCAL) for path in paths], np.arange(5, 300, 10)
    surface_m = RegularGridInterpolator(
        (centres_m, centres_m), rough_m(centres_m[:, None], centres_m), bounds_error=False
    )

    x_m, y_m = np.random.default_rng(0).uniform(5, 295, (2, 3000))
    np.testing.assert_allclose(elevations_at(tiles, x_m, y_m, LOCAL), surface_m((x_m, y_m)), atol=1e-3)

    dem = read_dem(tiles, (0, 0, 300, 300), LOCAL, 7)
    row, column = np.indices(dem.elevation_m.shape)
    expected_m = surface_m(((dem.first_column + column) * dem.width_m, -(dem.first_row + row) * dem.height_m))
    inside = ~np.isnan(expected_m)
    assert inside.sum() > 1600
    np.testing.assert_allclose(dem.elevation_m[inside], expected_m[inside], atol=1e-3)
