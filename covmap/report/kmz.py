"""The layers and the sites for Google Earth."""

import math
import zipfile
from pathlib import Path

import numpy as np
import rasterio.warp
from PIL import Image
from rasterio.transform import array_bounds, from_bounds

from covmap._jit import Array
from covmap.engine.setup.job import Job
from covmap.errors import InputError
from covmap.io.crs import LOCAL, WGS84, move
from covmap.report import marks, words
from covmap.report.atlas import Atlas, Sheet
from covmap.report.figures import new_figure, png_of
from covmap.report.markup import fill
from covmap.report.picture import draw_key
from covmap.report.png import encode_png

KMZ = "covmap.kmz"
_MOST_SIDE = 4096
_DEGREE_M = math.radians(6_378_137.0)  # in the plate carrée projection of WGS 84


def files(job: Job) -> list[str]:
    if job.crs is LOCAL:
        raise InputError(
            f"{job.study.place}: outputs: kmz needs a place on Earth, and the grid is in local metres. "
            "Remove kmz, or set grid.crs."
        )
    return [KMZ]


def write(atlas: Atlas, folder: Path) -> None:
    overlays, images = [], dict[str, bytes]()
    for name in atlas.result:
        sheet = atlas.resampled(name, _MOST_SIDE)
        image, box_deg = _in_degrees(atlas, sheet)
        overlays.append({"name": name, "title": sheet.title, "box": box_deg})
        images |= {f"{name}.png": encode_png(image), f"{name}-legend.png": _legend_png(sheet)}
    sites = [
        {
            "id": mark.site["id"],
            "at": _coordinates(atlas, np.array([[mark.site["x"], mark.site["y"]]])),
            "ring": _coordinates(atlas, mark.ring_m[::-1]),  # KML's outer rings run anticlockwise
        }
        for mark in atlas.marks
    ]
    colour = f"ff{bytes.fromhex(marks.FILL[1:])[::-1].hex()}"
    about = words.caption(atlas.summary)
    with zipfile.ZipFile(folder / KMZ, "w") as archive:
        document = fill("doc.kml", title=atlas.name, about=about, overlays=overlays, sites=sites, colour=colour)
        archive.writestr("doc.kml", document, zipfile.ZIP_DEFLATED)
        for name, png in images.items():
            archive.writestr(name, png)


def _in_degrees(atlas: Atlas, sheet: Sheet) -> tuple[Image.Image, dict[str, float]]:
    """The sheet on a grid of longitude and latitude, which is centred on the map so that it may cross 180°."""
    west, south, east, north = atlas.bounds
    middle_deg = float(move((west + east) / 2, (south + north) / 2, atlas.crs, WGS84)[0])
    bands = np.moveaxis(np.asarray(sheet.image().convert("RGBA")), 2, 0)
    warped, transform = rasterio.warp.reproject(
        bands,
        src_transform=from_bounds(*atlas.bounds, *sheet.values.shape[::-1]),
        src_crs=atlas.result.crs,
        dst_crs=f"+proj=eqc +datum=WGS84 +lon_0={middle_deg}",
    )
    box_deg = np.array(array_bounds(*warped.shape[1:], transform)) / _DEGREE_M + (middle_deg, 0, middle_deg, 0)
    sides = dict(zip(("west", "south", "east", "north"), box_deg.tolist(), strict=True))
    return Image.fromarray(np.moveaxis(warped, 0, 2)), sides


def _legend_png(sheet: Sheet) -> bytes:
    with new_figure(2.8, 12, dpi=100) as figure:
        draw_key(figure, sheet, False, loc="lower left", title=sheet.name, alignment="left")
        figure.set_size_inches(*np.divide(figure.legends[0].get_window_extent().size, figure.dpi) + 0.15)
        return png_of(figure)


def _coordinates(atlas: Atlas, xy_m: Array) -> str:
    return " ".join(
        f"{lon:.7f},{lat:.7f}" for lon, lat in zip(*move(xy_m[:, 0], xy_m[:, 1], atlas.crs, WGS84), strict=True)
    )
