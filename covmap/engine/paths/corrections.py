"""Wires a calibration into the graph of quantities."""

from typing import Any

import numpy as np
from numpy import sqrt, tanh

from covmap._jit import Array
from covmap._jit.fuse import Formula
from covmap._jit.fuse import Formulas as Steps
from covmap.engine.paths.recipe import Recipe
from covmap.engine.setup import features
from covmap.engine.setup.features import ANTENNA, FEATURES, MATERIAL, material_feature
from covmap.engine.setup.stations import Transmitter
from covmap.engine.world.receivers import Receivers
from covmap.engine.world.scene import Mast
from covmap.models.basic import clamp
from covmap.study.calibration import Calibration

KRIGED = ("kriged_db", "kriged_share")


def _held(value: float, low: float, high: float, centre: float) -> float:
    return clamp(value, low, high) - centre


def _plus_weighted(total: float, value: float, weight: float) -> float:
    return total + value * weight


def _plus_neuron(total_db: float, activation: float, output_db: float) -> float:
    return total_db + output_db * tanh(activation)


def _corrected_db(plain_loss_db: float, fitted_db: float, kriged_db: float, free_space_db: float) -> float:
    loss_db = plain_loss_db + fitted_db + kriged_db
    return free_space_db if loss_db < free_space_db else loss_db


def remaining_sigma_db(far_sigma_db: Any, kriged_share: Any, offset_sigma_db: Any) -> Any:
    return sqrt(far_sigma_db**2 * (1.0 - kriged_share) + offset_sigma_db**2)


def _corrected_gain_db(pattern_gain_db: float, gain_weight: float, gain_span_db: float) -> float:
    return pattern_gain_db - gain_weight * clamp(-pattern_gain_db, 0.0, gain_span_db)


def tuning_constants(transmitter: Transmitter) -> dict[str, float]:
    """Those in which calibrated stations differ."""
    return {"offset_sigma_db": transmitter.tuning.offset_sigma_db} if transmitter.tuning else {}


def wire_corrections(recipe: Recipe, transmitter: Transmitter) -> None:
    """The features are there in any case, since a fit reads them from the plain model."""
    steps = recipe.steps
    steps |= features.STEPS | {"plain_loss_db": steps["path_loss_db"]}
    if transmitter.tuning is None:
        return
    calibration = transmitter.tuning.calibration
    steps |= {"fitted_db": _wire_terms(recipe, calibration), "path_loss_db": Formula.of(_corrected_db)}
    if calibration.kriging is None:
        recipe.constants |= dict.fromkeys(KRIGED, 0.0)
    if recipe.scene.job.study.fading.sigma_db is None:
        steps["outdoor_sigma_db"] = Formula.of(remaining_sigma_db, far_sigma_db=recipe.constant(calibration.sigma_db))


def _wire_terms(recipe: Recipe, calibration: Calibration) -> str:
    plan, constant = recipe.scene.job.plan, recipe.constant
    known = FEATURES | {MATERIAL + name: material_feature(k) for k, name in enumerate(plan.materials if plan else ())}
    terms = {name: term for name, term in calibration.terms.items() if name in known and name != ANTENNA}
    held = {
        name: recipe.step(_held, known[name].quantity, *map(constant, (term.low, term.high, term.centre)))
        for name, term in terms.items()
    }

    def weighted_sum(start: float, weights: dict[str, float]) -> str:
        total = constant(start)
        for name in filter(held.__contains__, weights):
            total = recipe.step(_plus_weighted, total, held[name], constant(weights[name]))
        return total

    total_db = weighted_sum(calibration.loss_db, {name: term.weight for name, term in terms.items()})
    for neuron in calibration.neurons:
        activation = weighted_sum(neuron.bias, neuron.weights)
        total_db = recipe.step(_plus_neuron, total_db, activation, constant(neuron.output_db))
    return total_db


def with_gain_corrected(steps: Steps, transmitter: Transmitter) -> tuple[Steps, dict[str, float]]:
    """An antenna's steps with the calibration's share of its pattern, and their further constants."""
    term = transmitter.tuning.calibration.terms.get(ANTENNA) if transmitter.tuning else None
    if term is None:
        return steps, {}
    corrected = {"pattern_gain_db": steps["antenna_gain_db"], "antenna_gain_db": Formula.of(_corrected_gain_db)}
    return {**steps, **corrected}, {"gain_weight": term.weight, "gain_span_db": term.high}


def krige(mast: Mast, receivers: Receivers, chunk: slice) -> dict[str, Array]:
    """`KRIGED` for a chunk, which starts with a block. Blocks far from every measurement cost next to nothing."""
    size, block = chunk.stop - chunk.start, receivers.block
    found = np.zeros((2, size), np.float32)
    if field := next((each.tuning.field for each in mast.transmitters if each.tuning and each.tuning.field), None):
        near = field.touches(receivers.block_boxes[chunk.start // block : -(-chunk.stop // block)], receivers.height_m)
        for first, last in np.flatnonzero(np.diff(near, prepend=False, append=False)).reshape(-1, 2) * block:
            x_m, y_m = receivers.x_m[chunk][first:last], receivers.y_m[chunk][first:last]
            found[:, first:last] = field.at(x_m, y_m, receivers.height_m)
    return dict(zip(KRIGED, found, strict=True))
