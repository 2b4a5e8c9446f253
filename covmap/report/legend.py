"""A legend: which colour and which words each value takes."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex
from PIL import Image

from covmap._jit import Array

CLEAR = "#ffffff00"
# Paul Tol's muted and light schemes, which colour-blind readers can tell apart.
_DISTINCT = (
    *("#88ccee", "#ddcc77", "#cc6677", "#117733", "#332288", "#44aa99", "#882255", "#999933", "#aa4499"),
    *("#ee8866", "#77aadd", "#ffaabb", "#bbcc33"),
)


class LegendEntry(NamedTuple):
    value: float
    colour: str  # #rrggbb, or CLEAR
    label: str


class Legend(NamedTuple):
    """Entries by rising value. If ``ranged``, each holds from its value up to, but not including, the next."""

    entries: list[LegendEntry]
    ranged: bool

    def classify(self, values: Array, known: Array) -> Array:
        """Each pixel's entry, or one past the last where it has none."""
        starts = np.array([entry.value for entry in self.entries], np.float32 if self.ranged else np.int64)
        if self.ranged:
            index: Array = np.zeros(values.shape, np.uint8)
            for start in starts[1:]:
                index += values >= start
        else:
            index = np.searchsorted(starts, values)
            known = known & (starts.take(index, mode="clip") == values)
        return np.where(known, index, len(starts))

    def paint(self, values: Array, known: Array, missing: str = CLEAR) -> Image.Image:
        """The values in their colours, as a palette image."""
        colours, slot = np.unique([*(entry.colour for entry in self.entries), missing], return_inverse=True)
        image = Image.fromarray(slot.astype(np.uint8)[self.classify(values, known)])
        image.putpalette(b"".join(bytes.fromhex(f"{colour[1:]}ff")[:4] for colour in colours), "RGBA")
        return image

    def shown(self, most: int) -> list[tuple[str, str]]:
        """Colours and labels to print: ranges from the top down, and no more than ``most``."""
        rows = [(entry.colour, entry.label) for entry in self.entries][:: -1 if self.ranged else 1]
        return rows if len(rows) <= most else [*rows[: most - 1], (CLEAR, f"and {len(rows) - most + 1:,} more")]


def ramp(name: str, count: int, start: float = 0.0, stop: float = 1.0) -> list[str]:
    return [to_hex(colour) for colour in colormaps[name](np.linspace(start, stop, count))]


def ranges(edges: Sequence[float], colours: Sequence[str], unit: str, scale: float = 1.0, decimals: int = 6) -> Legend:
    """A class between each two edges, and an open one at either end. Labels show the edges times ``scale``."""
    words = [f"{round(edge * scale, decimals) + 0.0:g}".replace("-", "−") for edge in edges]
    labels = [f"under {words[0]}", *(f"{low} to {high}" for low, high in pairwise(words)), f"{words[-1]}"]
    labels = [label + unit_suffix(unit) for label in labels]
    labels[-1] += " or more"
    return Legend([LegendEntry(*each) for each in zip([-np.inf, *edges], colours, labels, strict=True)], ranged=True)


def categories(labels: dict[int, str], first: LegendEntry | None = None) -> Legend:
    """A colour to each value, as far as the colours go."""
    entries = [
        LegendEntry(value, _DISTINCT[k % len(_DISTINCT)], labels[value]) for k, value in enumerate(sorted(labels))
    ]
    return Legend([first, *entries] if first else entries, ranged=False)


def unit_suffix(unit: str) -> str:
    """What follows a number."""
    return {"": "", "probability": "", "degrees": "°", "%": "%"}.get(unit, f" {unit}")
