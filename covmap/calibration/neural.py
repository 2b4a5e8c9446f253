"""Trains the small network of `--method neural`. Only its weights are kept, so a map needs no library."""

import warnings
from importlib.util import find_spec

import numpy as np
import pandas as pd

from covmap._jit import Array
from covmap.errors import InputError
from covmap.study.calibration import Neuron

_NEURONS, _MAX_POINTS = 8, 10_000
_PENALTY = 3.0  # on the squared weights, against squared errors in standard deviations


def require_library() -> None:
    if find_spec("sklearn") is None:
        raise InputError('the method neural needs scikit-learn. Install it with: pip install "covmap[neural]"')


def train(values: pd.DataFrame, scales: Array, target_db: Array) -> list[Neuron]:
    """A network with one hidden layer, fitted to the centred features ``values`` divided by their ``scales``."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.neural_network import MLPRegressor

    rows, std_db = np.random.default_rng(0).permutation(len(values))[:_MAX_POINTS], max(target_db.std(), 0.01)
    network = MLPRegressor(
        hidden_layer_sizes=(_NEURONS,), activation="tanh", solver="lbfgs", alpha=_PENALTY, max_iter=300, random_state=0
    )
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):  # stopping early does no harm
        network.fit((values.to_numpy() / scales)[rows], target_db[rows] / std_db)
    (inner, outer), biases = network.coefs_, network.intercepts_[0]
    return [
        Neuron(weights=dict(zip(values, weights / scales, strict=True)), bias=bias, output_db=output * std_db)
        for weights, bias, output in zip(inner.T, biases, outer[:, 0], strict=True)
    ]


def output_db(neurons: list[Neuron], values: pd.DataFrame) -> Array:
    total_db = np.zeros(len(values))
    for neuron in neurons:
        activation = neuron.bias + values[list(neuron.weights)].to_numpy() @ list(neuron.weights.values())
        total_db += neuron.output_db * np.tanh(activation)
    return total_db
