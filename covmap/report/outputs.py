"""What a run writes beside its GeoTIFFs."""

from importlib import import_module

from covmap.engine.runs.result import Result
from covmap.engine.runs.survey import Survey
from covmap.engine.setup.job import Job
from covmap.engine.threads import Progress, in_threads
from covmap.engine.world.scene import Scene
from covmap.study.outputs import OUTPUTS


class Extras:
    """The outputs that a study asks for. Making one raises any fault in them; ``files`` has their names."""

    def __init__(self, job: Job) -> None:
        self._modules = [import_module(OUTPUTS[name].module) for name in job.study.outputs if OUTPUTS[name].module]
        self.files: list[str] = [name for module in self._modules for name in module.files(job)]

    def write(self, result: Result, scene: Scene | Survey, threads: int, progress: Progress | None) -> None:
        """Write every file into the result's folder, where its layers already lie."""
        if self._modules:
            from covmap.report.atlas import Atlas  # brings in matplotlib

            atlas = Atlas(result, scene)
            list(in_threads(lambda each: each.write(atlas, result.folder), self._modules, threads, "Drawing", progress))
