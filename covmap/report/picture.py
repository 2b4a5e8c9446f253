"""Matplotlib figures, and a layer as a picture with its legend, a scale bar and the sites."""

import math
import textwrap
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.image import PcolorImage
from matplotlib.offsetbox import AnchoredOffsetbox, AuxTransformBox, HPacker, TextArea
from matplotlib.patches import Patch, Rectangle
from PIL import Image

from covmap.io.layer_files import LayerSet
from covmap.report import words
from covmap.report.map_view import SITE_EDGE, SITE_FILL, WALL_COLOUR, LayerImage, MapView
from covmap.report.png import encode_png

INK, FAINT_INK = "#1b1b1b", "#666666"
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}  # for text that a user wrote
_DRAWING = threading.RLock()  # matplotlib is not safe across threads


@contextmanager
def new_figure(width_in: float, height_in: float, dpi: int = 150, **options: Any) -> Iterator[Figure]:
    """A figure outside pyplot, which needs no display and leaves no global state."""
    with _DRAWING, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")  # one for each letter of a name in another script
        yield Figure((width_in, height_in), dpi, facecolor="white", **options)


def png_of(figure: Figure) -> bytes:
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return encode_png(Image.frombuffer("RGBA", canvas.get_width_height(), canvas.buffer_rgba()).convert("RGB"))


_NO_VALUE = "#d4d4d4"
_MAX_LABELS, _MAX_KEYS = 40, 16
_MAP_IN, _KEY_IN, _EDGE_IN, _TITLE_IN = 7.5, 2.7, 0.3, 0.75
_MIN_MAP_IN = (5.0, 4.0)  # room for the caption, and for the key


def map_png(view: MapView, name: str, dpi: int = 150) -> bytes:
    size_in, box = _layout(view)
    with new_figure(*size_in, dpi) as figure:
        _draw(view, view.layer(name), figure.add_axes(box))
        return png_of(figure)


def plot(result: LayerSet, name: str, ax: Axes | None) -> Axes:
    view = MapView(result)
    layer = view.layer(name)
    if ax is None:
        from matplotlib import pyplot

        size_in, box = _layout(view)
        ax = pyplot.figure(figsize=size_in).add_axes(box)
    _draw(view, layer, ax)
    return ax


def _layout(view: MapView) -> tuple[tuple[float, float], tuple[float, float, float, float]]:
    """The figure size in inches, and the map's rectangle on it. Fixed margins avoid a second layout pass."""
    west, south, east, north = view.bounds
    tallness = (north - south) / (east - west)
    wide_in, high_in = np.clip([_MAP_IN / tallness, _MAP_IN * tallness], _MIN_MAP_IN, _MAP_IN).tolist()
    width_in, height_in = _EDGE_IN + wide_in + _KEY_IN, _EDGE_IN + high_in + _TITLE_IN
    return (width_in, height_in), (_EDGE_IN / width_in, _EDGE_IN / height_in, wide_in / width_in, high_in / height_in)


def _draw(view: MapView, layer: LayerImage, ax: Axes) -> None:
    west, south, east, north = view.bounds
    pixels = np.asarray(layer.image(_NO_VALUE).convert("RGBA"))
    edges_m = np.linspace(west, east, pixels.shape[1] + 1), np.linspace(south, north, pixels.shape[0] + 1)
    # imshow would resample in floating point, which is several times slower.
    ax.add_image(PcolorImage(ax, *edges_m, pixels[::-1], extent=(west, east, south, north)))
    ax.set(xlim=(west, east), ylim=(south, north), xticks=[], yticks=[], aspect="equal", anchor="NW", facecolor="white")
    ax.set_title(layer.title, loc="left", y=1, pad=20, fontsize=13, fontweight="bold", color=INK)
    small: dict[str, Any] = {"xycoords": "axes fraction", "textcoords": "offset points", "color": FAINT_INK, **PLAIN}
    ax.annotate(words.caption(view.summary), (0, 1), (0, 6), fontsize=9, **small)
    ax.annotate(f"{words.crs_name(view.summary)} · grid north is up", (0, 0), (0, -11), fontsize=7, **small)
    ax.add_collection(LineCollection(list(view.walls_m), color=WALL_COLOUR, linewidth=1.2), autolim=False)
    _draw_sites(view, ax)
    _draw_scale_bar(ax, east - west)
    draw_key(ax, layer, not layer.known.all(), loc="upper left", bbox_to_anchor=(1.01, 1), borderaxespad=0)


def draw_key(on: Axes | Figure, layer: LayerImage, with_missing: bool, **place: Any) -> None:
    rows = layer.legend.shown(_MAX_KEYS) + [(_NO_VALUE, "no value")] * with_missing
    swatches = [Patch(facecolor=colour, edgecolor=FAINT_INK, linewidth=0.4) for colour, _ in rows]
    key = on.legend(swatches, [""] * len(rows), frameon=False, fontsize=9, handlelength=1.4, handleheight=1.2, **place)
    for text, (_, label) in zip(key.get_texts(), rows, strict=True):
        text.set(text=textwrap.fill(label, 32, max_lines=4), **PLAIN)


def _draw_sites(view: MapView, ax: Axes) -> None:
    west, south, east, north = view.bounds
    shown = [each for each in view.symbols if west <= each.site["x"] <= east and south <= each.site["y"] <= north]
    wedges = PolyCollection([each.ring_m for each in shown], facecolor=SITE_FILL, edgecolor=SITE_EDGE, linewidth=0.7)
    ax.add_collection(wedges, autolim=False).set_zorder(2.5)  # above what a user adds
    for symbol in shown if len(shown) <= _MAX_LABELS else []:
        across, up = np.round(symbol.heading * 0.9).astype(int)
        ax.annotate(
            symbol.site["id"][:40],
            tuple(symbol.tip_m),
            tuple(5 * symbol.heading),
            textcoords="offset points",
            ha=("center", "left", "right")[across],
            va=("center", "bottom", "top")[up],
            fontsize=8,
            color=INK,
            bbox={"facecolor": "white", "alpha": 0.85, "linewidth": 0, "pad": 1.2},
            **PLAIN,
        )


def _draw_scale_bar(ax: Axes, width_m: float) -> None:
    decade_m = 10 ** math.floor(math.log10(width_m / 4))
    length_m = max(step * decade_m for step in (1, 2, 5) if step * decade_m <= width_m / 4)
    bar = AuxTransformBox(ax.transData)
    bar.add_artist(Rectangle((0, 0), length_m, 0, edgecolor=INK, linewidth=2.5))
    length = f"{length_m / 1000:g} km" if length_m >= 1000 else f"{length_m:g} m"
    label = TextArea(length, textprops={"size": 8, "color": INK})
    row = HPacker(children=[bar, label], align="center", pad=0, sep=5)
    box = AnchoredOffsetbox("lower left", child=row, prop=FontProperties(size=8))
    box.patch.set(linewidth=0, alpha=0.9, facecolor="white")
    ax.add_artist(box)
