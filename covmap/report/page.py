"""`report.html`: a self-contained page that works offline."""

import base64
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from markupsafe import Markup

from covmap.errors import percent
from covmap.io.layer_files import LayerSet, strips
from covmap.job.job import Job
from covmap.layers import LAYERS
from covmap.report import words
from covmap.report.map_view import SITE_EDGE, SITE_FILL, WALL_COLOUR, LayerImage, MapView, SiteSymbol
from covmap.report.markup import fill
from covmap.report.png import encode_png
from covmap.report.styles import CLEAR, LegendEntry, unit_suffix

REPORT = "report.html"
# With the map library and the text, these keep the file under 10 MB.
_MAX_LAYER_BYTES, _MAX_SITES, _MAX_ID_LETTERS = 7_000_000, 2000, 80
_MAX_KEYS, _MAX_WALLS = 24, 10_000
_DISTRIBUTED = ("rx_power", "rsrp", "sinr", "throughput")
_PARTS = (("Zone", "zones", "name"), ("Carrier", "carriers", "carrier"))
_LEAFLET = Path(__file__).parent / "vendor" / "leaflet"


def files(job: Job) -> list[str]:
    return [REPORT]


def write(view: MapView, folder: Path) -> None:
    summary = view.summary
    busiest = sorted(view.symbols, key=lambda symbol: -symbol.site["served_area_km2"])[:_MAX_SITES]
    listed = sorted(busiest, key=lambda symbol: symbol.site["code"])
    data = {
        "bounds": view.bounds,
        "columns": summary["grid"]["columns"],
        "layers": _fitting_layers(view),
        "sites": [_symbol(symbol) for symbol in listed],
        "siteStyle": {"fillColor": SITE_FILL, "color": SITE_EDGE},
        "walls": view.walls_m[:, :, ::-1].round(2).tolist() if len(view.walls_m) <= _MAX_WALLS else [],
        "wallColour": WALL_COLOUR,
    }
    page = fill(
        REPORT,
        title=view.name,
        summary=summary,
        words=words,
        data=data,
        distributions={
            view.layer(name).title: _distribution(view, name) for name in _DISTRIBUTED if name in view.result
        },
        sites=[_site_row(symbol.site) for symbol in listed],
        parts={kind: _part_rows(summary[key][:_MAX_SITES], name) for kind, key, name in _PARTS if key in summary},
        inputs={Path(path).name: digest for path, digest in list(summary["inputs"].items())[:50]},
        leaflet={file.name: Markup(file.read_text("utf-8")) for file in _LEAFLET.iterdir()},
    )
    (folder / REPORT).write_bytes(page)


def notebook_card(result: LayerSet) -> str:
    """HTML for a notebook: the first layer and the headline figures."""
    from covmap.report.picture import map_png  # slow to import, and the report does without

    png = _base64(map_png(MapView(result), next(iter(result)), dpi=80))
    return fill("card.html", png=png, figures=words.headline(result.summary), layers=list(result)).decode()


def _fitting_layers(view: MapView) -> list[dict[str, Any]]:
    """Every layer, packed. The largest are halved until all fit the size limit; the first layer is halved last."""

    def size(name: str) -> int:
        return len(packed[name]["png"]) + len(packed[name]["values"])

    packed = {name: _pack(view.layer(name)) for name in view.result}
    first = next(iter(packed))
    while sum(map(size, packed)) > _MAX_LAYER_BYTES:
        name = max(packed, key=lambda name: size(name) / (4 if name == first else 1))
        packed[name] = _pack(view.resampled(name, max(packed[name]["shape"]) - 1))
    return list(packed.values())


def _pack(layer: LayerImage) -> dict[str, Any]:
    """A layer for the page: its PNG, and its values as steps above an offset (0 is nodata) in deflated byte planes."""
    kind, known, legend = LAYERS[layer.name], layer.known, layer.legend
    decimals = 0 if layer.values.dtype.kind != "f" else 3 if kind.unit in ("probability", "") else 1
    steps = np.rint(layer.values * 10.0**decimals)
    offset = float(steps[known].min()) - 1 if known.any() else 0.0
    codes = np.where(known, steps - offset, 0).astype("<u4")
    planes = codes.view(np.uint8).reshape(-1, 4).T
    named = [] if legend.ranged else legend.entries[:_MAX_SITES]
    return {
        "name": layer.name,
        "title": layer.title,
        "shape": layer.values.shape,
        "png": _base64(encode_png(layer.image())),
        "values": _base64(zlib.compress(planes.tobytes(), 1)),
        "offset": offset,
        "decimals": decimals,
        "unit": unit_suffix(kind.unit),
        "averaged": kind.averaged,
        "names": {int(entry.value): entry.label[: 4 * _MAX_ID_LETTERS] for entry in named},
        "legend": legend.shown(_MAX_KEYS),
    }


def _base64(data: bytes) -> str:
    return base64.b64encode(data).decode()


def _distribution(view: MapView, name: str) -> list[dict[str, Any]]:
    """The share of the computed area in each class of a layer, from the highest down."""
    entries = view.layer(name).legend.entries[::-1]
    at_least = np.zeros(len(entries), np.int64)
    for strip in strips(view.result, name):
        at_least += [np.count_nonzero(strip >= np.float32(entry.value)) for entry in entries]
    if not at_least[-1]:
        return []
    computed = round(view.summary["computed_area_km2"] * 1e6 / view.result.transform.a**2)
    if computed > at_least[-1]:
        entries, at_least = [*entries, LegendEntry(-np.inf, CLEAR, "no server")], np.append(at_least, computed)
    within = np.diff(at_least, prepend=0)
    return [
        {
            "colour": entry.colour,
            "label": entry.label,
            "width": round(100 * count / within.max(), 1),
            "share": percent(count / at_least[-1]),
            "total": percent(total / at_least[-1]),
        }
        for entry, count, total in zip(entries, within, at_least, strict=True)
    ]


def _symbol(symbol: SiteSymbol) -> dict[str, Any]:
    at_m = np.array([symbol.site["x"], symbol.site["y"]])
    ring_m, tip_m = (np.round(xy_m - at_m, 2).tolist() for xy_m in (symbol.ring_m[::2], symbol.tip_m))
    return {"id": symbol.site["id"][:_MAX_ID_LETTERS], "at": at_m.round(2).tolist(), "ring": ring_m, "tip": tip_m}


def _site_row(site: dict[str, Any]) -> list[str]:
    served_km2, azimuth_deg = site["served_area_km2"], site["azimuth_deg"]
    return [
        site["id"][:_MAX_ID_LETTERS],
        site["model"]["name"],
        *("" if site[key] is None else words.number(site[key]) for key in ("height_m", "frequency_mhz", "eirp_dbm")),
        "omni" if azimuth_deg is None else f"{words.number(azimuth_deg)}°",
        words.area(served_km2),
        percent(site["covered_area_km2"] / served_km2) if served_km2 else "",
        *([words.amount(site["covered_demand"])] if "covered_demand" in site else []),
    ]


def _part_rows(parts: list[dict[str, Any]], key: str) -> list[dict[str, str]]:
    """The table rows for zones or carriers."""
    rows = []
    for part in parts:
        row = {"": part[key][:_MAX_ID_LETTERS], "Area": words.area(part["computed_area_km2"])}
        row["Area covered"] = percent(part["covered_share"]) if part["computed_area_km2"] else ""
        if demand := part.get("demand"):
            counted = demand["total"] - demand["not_computed"]
            row["Demand"] = words.amount(counted)
            row["Demand covered"] = percent(demand["covered_share"]) if counted else ""
        rows.append(row)
    return rows
