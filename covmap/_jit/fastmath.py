"""Vectorisable single-precision approximations of library functions.

Each is a truncated power series after an exact range reduction, and is good to about one part in a
million: 0.0001 dB in a path loss.
"""

import math
from typing import Any

import numpy as np

from covmap._jit import f32, helper, i32

_series = helper(fastmath=("contract",))
_SQRT_HALF_BITS = int(f32(math.sqrt(0.5)).view(i32))


@_series
def log(x: Any) -> Any:
    x = f32(x)
    bits = f32(x).view(i32)
    exponent = i32(i32(bits - _SQRT_HALF_BITS) >> 23)
    mantissa = i32(bits - (exponent << 23)).view(f32)  # between 0.71 and 1.41
    s = (mantissa - f32(1)) / (mantissa + f32(1))
    s2 = s * s
    series = s * (f32(2) + s2 * (f32(2 / 3) + s2 * (f32(2 / 5) + s2 * f32(2 / 7))))
    value = f32(exponent) * f32(0.6931471805599453) + series
    return value if x > f32(0) else (f32(-np.inf) if x == f32(0) else f32(np.nan))


@_series
def log10(x: Any) -> Any:
    return log(x) * f32(0.4342944819032518)


@_series
def exp(x: Any) -> Any:
    x = f32(x)
    held = f32(-87) if not x > f32(-87) else (f32(87) if x > f32(87) else x)
    twos = np.floor(held * f32(1.4426950408889634) + f32(0.5))
    r = held - twos * f32(0.6931471805599453)
    tail = f32(1 / 6) + r * (f32(1 / 24) + r * (f32(1 / 120) + r * f32(1 / 720)))
    value = (f32(1) + r * (f32(1) + r * (f32(0.5) + r * tail))) * i32((i32(twos) + 127) << 23).view(f32)
    return value if x > f32(-87) else (f32(0) if x < f32(0) else f32(np.nan))


@_series
def power(base: Any, exponent: Any) -> Any:
    return exp(f32(exponent) * log(base))


@_series
def tanh(x: Any) -> Any:
    return f32(1) - f32(2) / (exp(f32(2) * f32(x)) + f32(1))


@_series
def arctan2(y: Any, x: Any) -> Any:
    y, x = f32(y), f32(x)
    steep = abs(y) > abs(x)
    low, high = (abs(x), abs(y)) if steep else (abs(y), abs(x))
    wide = low > f32(0.41421356) * high  # beyond 22.5°, measure from 45° instead
    t = (low - high if wide else low) / ((low + high if wide else high) + f32(1e-30))
    t2 = t * t
    tail = f32(1 / 5) - t2 * (f32(1 / 7) - t2 * (f32(1 / 9) - t2 * f32(1 / 11)))
    angle = t * (f32(1) - t2 * (f32(1 / 3) - t2 * tail)) + (f32(np.pi / 4) if wide else f32(0))
    angle = f32(np.pi / 2) - angle if steep else angle
    angle = f32(np.pi) - angle if x < f32(0) else angle
    return -angle if y < f32(0) else angle


@_series
def arctan(x: Any) -> Any:
    return arctan2(x, f32(1))


@_series
def sin(x: Any) -> Any:
    x = f32(x)
    half_turns = np.floor(x * f32(1 / np.pi) + f32(0.5))
    r = x - half_turns * f32(np.pi)
    r2 = r * r
    tail = f32(1 / 5040) - r2 * (f32(1 / 362880) - r2 * f32(1 / 39916800))
    value = r * (f32(1) - r2 * (f32(1 / 6) - r2 * (f32(1 / 120) - r2 * tail)))
    return value if np.floor(half_turns * f32(0.5)) * f32(2) == half_turns else -value


@_series
def cos(x: Any) -> Any:
    return sin(f32(x) + f32(np.pi / 2))


@_series
def erfc(x: Any) -> Any:
    """Abramowitz and Stegun, formula 7.1.26."""
    x = f32(x)
    t = f32(1) / (f32(1) + f32(0.3275911) * abs(x))
    tail = f32(1.421413741) + t * (f32(-1.453152027) + t * f32(1.061405429))
    upper = t * (f32(0.254829592) + t * (f32(-0.284496736) + t * tail)) * exp(-x * x)
    return f32(2) - upper if x < f32(0) else upper


STAND_INS = {
    np.log: log,
    np.log10: log10,
    np.exp: exp,
    np.power: power,
    np.tanh: tanh,
    np.arctan: arctan,
    np.arctan2: arctan2,
    np.sin: sin,
    np.cos: cos,
    math.log10: log10,
    math.exp: exp,
    math.erfc: erfc,
}
