"""What a run writes beside its GeoTIFFs."""

from importlib import import_module

from covmap.io.layer_set import LayerSet
from covmap.job.job import Job
from covmap.report.backdrop import Backdrop
from covmap.study.schema import OUTPUTS
from covmap.threads import Progress, in_threads


class OutputWriters:
    """The outputs that a study asks for. Making one raises any fault in them; ``files`` has their names."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._modules = [import_module(OUTPUTS[name].module) for name in job.study.outputs if OUTPUTS[name].module]
        self.files: list[str] = [name for module in self._modules for name in module.files(job)]

    def write(self, result: LayerSet, backdrop: Backdrop, threads: int, progress: Progress | None) -> None:
        """Write every file into the result's folder, where its layers already lie."""
        if self._modules:
            from covmap.report.map_view import MapView

            view = MapView(result, self._job, backdrop)
            list(in_threads(lambda each: each.write(view, result.folder), self._modules, threads, "Drawing", progress))
