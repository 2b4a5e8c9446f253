"""A PNG file for each of the main layers."""

import io
from pathlib import Path

from PIL import Image

from covmap.job.job import Job
from covmap.report.map_view import MapView

_MAIN = ("rx_power", "rsrp", "coverage", "outage", "best_server", "sinr", "throughput", "spreading_factor")


def _main_layers(names: list[str]) -> list[str]:
    return [name for name in names if name in _MAIN] or names[:1]


def files(job: Job) -> list[str]:
    return [f"{name}.png" for name in _main_layers(job.layers)]


def write(view: MapView, folder: Path) -> None:
    write_pictures(view, _main_layers(list(view.result)), folder)


def write_pictures(view: MapView, names: list[str], folder: Path) -> None:
    from covmap.report.picture import map_png  # slow to import; here, the other outputs work meanwhile

    for name in names:
        (folder / f"{name}.png").write_bytes(map_png(view, name))


def encode_png(image: Image.Image) -> bytes:
    image.save(buffer := io.BytesIO(), "png", compress_level=1)
    return buffer.getvalue()
