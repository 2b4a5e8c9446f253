"""What a run writes beside its GeoTIFFs."""

from covmap.engine.job import Job
from covmap.engine.result import Result
from covmap.engine.scene import Scene
from covmap.engine.threads import Progress


class Extras:
    """The outputs that a study asks for. Making one raises any fault in them; ``files`` has their names."""

    def __init__(self, job: Job) -> None:
        self.files: list[str] = []

    def write(self, result: Result, scene: Scene, threads: int, progress: Progress | None) -> None:
        """Write every file into the result's folder, where its layers already lie."""
