"""The fan gives each receiver a near ray, and holds no ray twice."""

import numpy as np
import pytest

from covmap.geometry.fan import place, spread


@pytest.mark.parametrize("resolution_m", [2, 30])
def test_each_receiver_has_a_ray_within_half_a_pixel_and_no_ray_is_repeated(resolution_m):
    random = np.random.default_rng(0)
    offsets = resolution_m * 10 ** random.uniform(0, 3.5, 20_000) * np.exp(2j * np.pi * random.random(20_000))
    east_m, north_m = np.float32([offsets.real, offsets.imag])
    fan = spread(np.column_stack([east_m, north_m] * 2), abs(offsets).max(), resolution_m)
    code, u_m = place(east_m, north_m, resolution_m)

    ray = fan.ray_of_code[code]
    heading = (1 + 1j * fan.slope) * np.repeat([1, 1j, -1, -1j], np.diff(fan.first_ray))
    assert abs(u_m * heading[ray] - offsets).max() <= 0.501 * resolution_m
    assert (fan.near_m[ray] <= u_m).all()
    assert (u_m <= fan.far_m[ray]).all()
    for slopes in np.split(fan.slope, fan.first_ray[1:-1]):
        assert (np.diff(slopes) > 0).all()
