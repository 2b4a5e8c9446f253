"""The report of a comparison or a calibration: one file, with no scripts."""

from base64 import b64encode

from covmap import __version__
from covmap.calibration.calibrated import STAGES, Calibrated
from covmap.calibration.comparison import Comparison
from covmap.engine.world.scene import Scene
from covmap.report import comparison_words as words
from covmap.report.markup import fill
from covmap.report.residual_plots import residual_map_png, scatter_png

_MOST_PLOTTED = 4


def comparison_page(comparison: Comparison, scene: Scene) -> bytes:
    fit = comparison if isinstance(comparison, Calibrated) else None
    models = [STAGES[0], STAGES[-1]] if fit else list(comparison.overall.index[:_MOST_PLOTTED])
    return fill(
        "comparison.html",
        title=f"{'Calibration' if fit else 'Comparison with measurements'}: {scene.job.study.name}",
        source=comparison.ledger.name,
        verdict=fit and fit.verdict,
        key=words.KEY,
        leader=comparison.leader,
        figures=comparison.overall.loc[comparison.leader],
        facts=words.point_facts(comparison) + (words.fit_facts(fit) if fit else []),
        overall=words.overall_grid(comparison),
        grids=words.group_grids(comparison, comparison.leader),
        scatters={model: b64encode(scatter_png(comparison, model)).decode() for model in models},
        map=b64encode(residual_map_png(comparison, scene)).decode(),
        warnings=scene.job.warnings,
        version=__version__,
    )
