"""`covmap check`."""

from covmap.cli.console import session, show
from covmap.cli.options import Settings, StudyFile


def command(study: StudyFile, settings: Settings = None) -> None:
    """List every fault in the inputs, or give the size of the job."""
    from covmap.engine.runs.checking import check
    from covmap.engine.runs.mapping import layer_bytes
    from covmap.report.terminal import describe_job
    from covmap.study import Study

    with session() as progress:
        job, variants = check(Study.load(study, settings or ()), progress)
        swept = f" in the {variants:,} variants of the sweep; the figures are those of the first" if variants else ""
        show(describe_job(job, layer_bytes(job)), f"No faults found{swept}.")
