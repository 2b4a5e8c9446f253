"""The fan gives each receiver a near ray, and holds no ray twice."""

import numpy as np
import pytest

from covmap.geometry.fan import place, spread


@pytest.mark.parametrize("resolution_m", [0.5, 2, 30])
def test_the_fan_of_a_box_has_the_ray_of_every_point_in_it_once(resolution_m):
    rng = np.random.default_rng(5)
    for _ in range(200):
        corner_m = rng.normal(0, 10 ** rng.uniform(0, 4), 2).round(rng.integers(-2, 3))
        box_m = np.float32([*corner_m, *(corner_m + rng.choice([0, 1, 64, 2000], 2))])
        east_m, north_m = (np.linspace(box_m[k], box_m[k + 2], 30, dtype=np.float32) for k in (0, 1))
        east_m, north_m = np.tile(east_m, 30), np.repeat(north_m, 30)
        code, u_m = place(east_m, north_m, resolution_m)
        fan = spread(box_m[None], float(abs(box_m).max()), resolution_m)

        ray = fan.ray_of_code[code]
        heading = (1 + 1j * fan.slope) * np.repeat([1, 1j, -1, -1j], np.diff(fan.first_ray))
        assert abs(u_m * heading[ray] - (east_m + 1j * north_m)).max() <= 0.501 * max(resolution_m, 2)
        assert ((fan.near_m[ray] <= u_m) & (u_m <= fan.far_m[ray])).all()
        assert all((np.diff(slopes) > 0).all() for slopes in np.split(fan.slope, fan.first_ray[1:-1]))
