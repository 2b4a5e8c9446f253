"""Rewrites the parts of the manual that come from the code. `make docs` runs it.

In a page, such a part lies between ``<!-- generated: NAME -->`` and ``<!-- end -->``.
"""

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, get_args

from pydantic.fields import FieldInfo
from pydantic.json_schema import GenerateJsonSchema, models_json_schema

from covmap.cli import catalogue
from covmap.layers import FLAG_MEANINGS, LAYERS, Layer
from covmap.models.arguments import LINK_INPUTS
from covmap.models.indoor import NAMES, material_loss_db
from covmap.study.choices import ModelChoice
from covmap.study.fields import Section
from covmap.study.schema import OUTPUTS, Study
from covmap.study.sites import Site

DOCS = Path(__file__).parent


def table(heading: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    cells = ([" ".join(str(cell).replace("|", r"\|").replace("``", "`").split()) for cell in row] for row in rows)
    return "\n".join(f"| {' | '.join(row)} |" for row in (heading, ["---"] * len(heading), *cells))


def section_in(annotation: Any) -> type[Section] | None:
    if isinstance(annotation, type) and not get_args(annotation):
        return annotation if issubclass(annotation, Section) else None
    return next(filter(None, map(section_in, get_args(annotation))), None)


def key_row(key: str, field: FieldInfo) -> list[str]:
    default = None if field.is_required() else field.get_default(call_default_factory=True)
    spelt = "" if default in (None, {}, []) or isinstance(default, Section) else json.dumps(default).replace('"', "")
    return [f"`{key}`", "required" if field.is_required() else spelt and f"`{spelt}`", field.description or ""]


def key_rows(section: type[Section], prefix: str = "") -> Iterator[list[str]]:
    for key, field in section.model_fields.items():
        inner = section_in(field.annotation)
        if field.description or not inner:
            yield key_row(prefix + key, field)
        if inner:
            yield from key_rows(inner, f"{prefix}{key}.")


def study_keys() -> str:
    rows, parts = list(key_rows(Study)), []
    for key, field in Study.model_fields.items():
        parts.append(f"### `{key}`")
        if (section := section_in(field.annotation)) and section.short_form:
            parts.append(f"A bare value stands for `{key}.{section.short_form}`.")
        own = [row for row in rows if row[0].strip("`").split(".")[0] == key]
        parts.append(table(["key", "default", "meaning"], own))
    return "\n\n".join(parts)


def site_keys() -> str:
    return table(["column", "meaning"], ([f"`{key}`", field.description] for key, field in Site.model_fields.items()))


def _needs(layer: Layer) -> str:
    if layer.needs == "walls":
        return "`buildings` or `floor_plan`"
    return "[radio settings](network.md#layers)" if layer.wants else layer.needs and f"`{layer.needs}`"


def layers() -> str:
    rows = (
        [f"`{name}`", each.description, each.unit, each.dtype, each.nodata, _needs(each)]
        for name, each in LAYERS.items()
    )
    return table(["layer", "meaning", "unit", "type", "nodata", "needs"], rows)


def flags() -> str:
    return table(
        ["bit", "name", "meaning"], ([flag.value, f"`{flag.name}`", said] for flag, said in FLAG_MEANINGS.items())
    )


def models() -> str:
    listed = catalogue.in_order()
    overview = ([f"[`{each.name}`](#{each.name})", catalogue.USES[each.kind], each.summary] for each in listed)
    parts = [table(["name", "use as", "what it is"], overview)]
    for model in listed:
        facts = {
            "Valid for": catalogue.validity(model),
            "Uses": catalogue.needs(model),
            "Arguments" if model.kind in ("term", "diffraction") else "Options": catalogue.options(model),
            "σ": model.sigma and "its own, unless `fading.sigma_db` is given",
            "Source": model.source,
            "Unconfirmed": model.unconfirmed,
        }
        lines = [f"- **{label}:** {value}".replace("``", "`") for label, value in facts.items() if value]
        parts += [f"## {model.name}", "\n".join(lines)]
    return "\n\n".join(parts)


def link_inputs() -> str:
    return table(["argument", "meaning"], ([f"`{name}`", meaning] for name, meaning in LINK_INPUTS.items()))


def materials() -> str:
    bands_mhz = (900, 2400, 5200, 28_000)
    rows = ([f"`{name}`", *(f"{material_loss_db(name, mhz):.1f}" for mhz in bands_mhz)] for name in NAMES)
    return table(["dB for one wall", *(f"{mhz / 1000:g} GHz" for mhz in bands_mhz)], rows)


class AsWritten(GenerateJsonSchema):
    """The schema of what a user may write, which is looser than what the study then holds."""

    def model_schema(self, schema: Any) -> dict[str, Any]:
        keys, section = super().model_schema(schema), schema["cls"]
        if section is Site:  # `sites.defaults` may give any column, and an id may be a number
            keys.pop("required")
            keys["properties"]["id"]["type"] = ["string", "number"]
        if issubclass(section, ModelChoice):
            names = [model.name for model in catalogue.in_order() if model.kind in section.kinds]
            keys["properties"]["name"]["examples"] = [*section.words, *names]
        if section is Study:
            for key, names in {"layers": ["all", *LAYERS], "outputs": list(OUTPUTS)}.items():
                one = {"enum": names}
                several = {"type": "array", "items": one}
                keys["properties"][key] = {
                    "description": keys["properties"][key]["description"],
                    "anyOf": [several, one],
                }
        if not section.short_form:
            return keys
        return {"anyOf": [keys, keys["properties"][section.short_form]]}


def json_schema() -> str:
    _, schema = models_json_schema([(Study, "validation"), (Site, "validation")], schema_generator=AsWritten)
    parts = schema["$defs"]
    parts["Sites"]["anyOf"].append({"type": "array", "items": {"$ref": "#/$defs/Site"}})
    parts["Terrain"]["anyOf"][0]["properties"]["path"]["type"] = ["array", "string"]
    parts["Terrain"]["anyOf"][1]["type"] = ["array", "string"]
    for holder, key in ((parts["FloorPlan"]["anyOf"][0]["properties"], "path"), (parts["FloorPlan"]["anyOf"], 1)):
        holder[key] = {"description": holder[key]["description"], "type": ["string", "array", "object"]}
    study = parts.pop("Study") | {"title": "covmap study", "description": "Only `sites` is required."}
    text = json.dumps({"$schema": AsWritten.schema_dialect, **study, "$defs": parts}, indent=1, ensure_ascii=False)
    # Behind a validator, pydantic leaves bounds under its own names.
    bounds = {"gt": "exclusiveMinimum", "ge": "minimum", "lt": "exclusiveMaximum", "le": "maximum"}
    return re.sub(r'"([gl][te])":', lambda found: f'"{bounds[found[1]]}":', text) + "\n"


def current() -> dict[Path, str]:
    """Each generated file as it should be."""
    parts = {make.__name__: make() for make in (study_keys, site_keys, layers, flags, models, link_inputs, materials)}
    marked = re.compile(r"(<!-- generated: (\w+) -->).*?(<!-- end -->)", re.DOTALL)
    pages = {path: path.read_text("utf-8") for path in DOCS.glob("*.md")}
    return {DOCS / "study.schema.json": json_schema()} | {
        path: marked.sub(lambda found: f"{found[1]}\n{parts[found[2]]}\n{found[3]}", text)
        for path, text in pages.items()
        if marked.search(text)
    }


if __name__ == "__main__":
    for path, text in current().items():
        path.write_text(text, "utf-8")
