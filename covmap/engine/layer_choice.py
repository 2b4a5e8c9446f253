"""Which layers a study gets."""

from collections.abc import Sequence

from covmap.errors import InputError
from covmap.layers import LAYERS
from covmap.study.schema import Study
from covmap.study.sites import Site


def choose_layers(study: Study, sites: Sequence[Site]) -> list[str]:
    def possible(name: str) -> bool:
        return not LAYERS[name].needs or getattr(study, LAYERS[name].needs) is not None

    if "all" in study.layers:
        return list(filter(possible, LAYERS))
    pinned = [key for key, pin in study.geometry if pin is not None]
    lacking = [name for name in study.layers if not (possible(name) or any(key.startswith(name) for key in pinned))]
    if lacking:
        raise InputError(*(f"layers: {name} needs {LAYERS[name].needs}, and the study has none." for name in lacking))
    return study.layers
