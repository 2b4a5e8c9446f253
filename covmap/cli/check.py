"""`covmap check`."""

from covmap.cli.console import session, show
from covmap.cli.options import Settings, StudyFile
from covmap.errors import Faults


def command(study: StudyFile, settings: Settings = None) -> None:
    """List every fault in the inputs, or give the size of the job."""
    from covmap.analysis.census import Census
    from covmap.engine.frame import check_size
    from covmap.engine.job import open_job
    from covmap.engine.mapping import layer_bytes
    from covmap.engine.scene import Scene
    from covmap.report.terminal import describe_job
    from covmap.study import Study

    with session():
        job = open_job(Study.load(study, settings or ()))
        faults = Faults()
        with faults.gather(str(study)):
            check_size(job.grid)
        with faults.gather():
            Census.of(job)
        with faults.gather():
            Scene(job, job.grid.bounds)
        faults.raise_any()
        show(describe_job(job, layer_bytes(job)), "No faults found.")
