"""The pruned search and the fast sampling of rays, against scanning every sample in float64."""

import numpy as np
import pytest
from scipy import ndimage

from covmap.geometry.bullington import obstructions
from covmap.geometry.culling import Antenna
from covmap.geometry.dem import Dem, elevation_at
from covmap.geometry.fan import place, spread
from covmap.geometry.profiles import trace_profiles

CELL_M, CELLS, TX_M, AE_KM = 10.0, 900, 25.0, 8500.0


def landscape(relief_m, voids):
    noise = np.random.default_rng(3).normal(size=(CELLS, CELLS))
    ground_m = sum(ndimage.gaussian_filter(noise, cells) * cells**1.7 for cells in (1, 4, 16, 48))
    ground_m = (ground_m * relief_m / ground_m.std()).astype(np.float32)
    if voids:
        ground_m[300:340], ground_m[:, 500:503] = np.nan, np.nan
    return Dem(ground_m, 0.0, CELLS * CELL_M, CELL_M, CELL_M, 0, 0)


def scanned(range_m, ground_m, rx_m):
    """ITU-R P.526, §4.5.1, for a receiver on the last point. The result is ν√λ."""
    level_m, end_m = ground_m - TX_M - range_m**2 / (2000 * AE_KM), range_m[-1]
    near_m = range_m[1:-1]
    above_m = level_m[1:-1] - (level_m[-1] + rx_m) * near_m / end_m
    if not np.nanmax(above_m, initial=-1) > 0:
        return np.nanmax(above_m * np.sqrt(2 * end_m / (near_m * (end_m - near_m))), initial=-10)
    return np.sqrt(2 * end_m * np.nanmax(above_m / near_m) * np.nanmax(above_m / (end_m - near_m)))


@pytest.mark.parametrize(
    ("relief_m", "voids", "rx_m"), [(0, False, 1.5), (3, True, 1.5), (60, False, 1.5), (60, True, 80)]
)
def test_every_sample_has_the_obstruction_of_a_full_scan(relief_m, voids, rx_m):
    dem, x_m, y_m = landscape(relief_m, voids), 2003.3, 2507.1
    ground_m = float(elevation_at(dem, np.array([x_m]), np.array([y_m]))[0])
    offsets_m = np.float32([[6500, 900], [-1900, 700], [300, 6000], [-2000, -2400], [5000, 5000]])
    fan = spread(np.hstack([offsets_m] * 2), 6500, CELL_M)
    fan.near_m[:] = 0
    profiles = trace_profiles(dem, dem, fan, Antenna(x_m, y_m, ground_m, ground_m + TX_M), CELL_M)
    found = obstructions(profiles, TX_M, rx_m, AE_KM)
    for (east_m, north_m), code in zip(offsets_m, place(*offsets_m.T.copy(), CELL_M).code, strict=True):
        ray = fan.ray_of_code[code]
        own = slice(*profiles.first[ray : ray + 2])
        range_m, along_m = profiles.range_m[own].astype(float), profiles.ground_m[own].astype(float)
        way = (np.sign(east_m) if abs(east_m) >= abs(north_m) else 1j * np.sign(north_m)) * (
            1 + 1j * float(fan.slope[ray])
        )
        at = complex(x_m, y_m) + range_m * way / abs(way)
        np.testing.assert_allclose(along_m, elevation_at(dem, at.real.copy(), at.imag.copy()) - ground_m, atol=2e-3)
        known = np.flatnonzero(~np.isnan(along_m))[1:]
        expected = [scanned(range_m[: j + 1], along_m[: j + 1], rx_m) for j in known]
        np.testing.assert_allclose(found[own][known], expected, atol=2e-3, rtol=1e-3)
