"""The study schema: the area to map, the input files and the models."""

from covmap.study.schema import Study

__all__ = ["Study"]
