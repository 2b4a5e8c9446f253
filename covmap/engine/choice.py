"""Settles which models a site uses, and says why when the study left it to `auto`."""

from typing import Any, NamedTuple

from covmap.models.registry import Model, find_model
from covmap.study.schema import ModelChoice, Study
from covmap.study.sites import Site


class Chosen(NamedTuple):
    model: Model
    options: dict[str, Any]
    reason: str = ""  # empty if the study named the model

    def as_keys(self) -> dict[str, Any]:
        """The choice as a study would spell it."""
        return {"name": self.model.name} | {key: value for key, value in self.options.items() if value == value}


def _named(choice: ModelChoice) -> Chosen:
    model = find_model(choice.name)
    return Chosen(model, model.settle(choice.options))


def _automatic(name: str, reason: str, **options: Any) -> Chosen:
    model = find_model(name)
    return Chosen(model, model.settle(options), reason)


def choose_outdoor(study: Study, site: Site, has_footprints: bool) -> Chosen:
    choice = site.model or study.model
    if choice.name != "auto":
        return _named(choice)
    if has_footprints:
        return _automatic("cost-wi", "there are footprints; a medium city is assumed")
    name = "hata" if site.frequency_mhz <= 1500 else "cost231-hata"
    return _automatic(name, "there are no footprints; an urban area in a medium city is assumed")


def choose_indoor(study: Study, outdoor: Chosen) -> Chosen | None:
    """None leaves indoor pixels without a value."""
    if study.indoor.name != "auto":
        return None if study.indoor.name == "none" else _named(study.indoor)
    if outdoor.model.kind == "walls":
        return outdoor._replace(reason="the outdoor model already counts walls")
    return _automatic("cost231-o2i-nlos", "concrete walls with windows are assumed")
