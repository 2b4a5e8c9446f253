"""Trains the small network of `--method neural`. Only its weights are kept, so a map needs no library."""

import warnings
from importlib.util import find_spec

import numpy as np
import pandas as pd

from covmap._jit import Array
from covmap.errors import InputError
from covmap.study.calibration import Neuron

_NEURONS, _MAX_POINTS = 8, 10_000
_PENALTY = 3.0  # on the squared weights, against squared errors in units of their spread


def require_library() -> None:
    if find_spec("sklearn") is None:
        raise InputError('the method neural needs scikit-learn. Install it with: pip install "covmap[neural]"')


def train(held: pd.DataFrame, scales: Array, target_db: Array) -> list[Neuron]:
    """One hidden layer on the ``held`` features, each of which changes by about its scale."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.neural_network import MLPRegressor

    rows, spread_db = np.random.default_rng(0).permutation(len(held))[:_MAX_POINTS], max(target_db.std(), 0.01)
    network = MLPRegressor(
        hidden_layer_sizes=(_NEURONS,), activation="tanh", solver="lbfgs", alpha=_PENALTY, max_iter=300, random_state=0
    )
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):  # stopping early does no harm
        network.fit((held.to_numpy() / scales)[rows], target_db[rows] / spread_db)
    (inner, outer), biases = network.coefs_, network.intercepts_[0]
    return [
        Neuron(weights=dict(zip(held, weights / scales, strict=True)), bias=bias, output_db=output * spread_db)
        for weights, bias, output in zip(inner.T, biases, outer[:, 0], strict=True)
    ]


def output_db(neurons: list[Neuron], held: pd.DataFrame) -> Array:
    total_db = np.zeros(len(held))
    for neuron in neurons:
        activation = neuron.bias + held[list(neuron.weights)].to_numpy() @ list(neuron.weights.values())
        total_db += neuron.output_db * np.tanh(activation)
    return total_db
