"""What all the matplotlib pictures share."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from covmap.report.png import encode_png

INK, FAINT_INK = "#1b1b1b", "#666666"
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}  # for text that a user wrote
_DRAWING = threading.RLock()  # matplotlib is not safe across threads


@contextmanager
def new_figure(width_in: float, height_in: float, dpi: int = 150, **options: Any) -> Iterator[Figure]:
    """A figure that pyplot knows nothing of, so it needs no screen and leaves nothing behind."""
    with _DRAWING, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")  # one for each letter of a name in another script
        yield Figure((width_in, height_in), dpi, facecolor="white", **options)


def png_of(figure: Figure) -> bytes:
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return encode_png(Image.frombuffer("RGBA", canvas.get_width_height(), canvas.buffer_rgba()).convert("RGB"))
