"""The study: what to map, from which files, with which models."""

from covmap.study.schema import Study

__all__ = ["Study"]
