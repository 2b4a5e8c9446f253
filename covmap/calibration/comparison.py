"""The outcome of setting predictions against measurements."""

from collections.abc import Mapping
from dataclasses import dataclass

import geopandas as gpd
import pandas as pd

from covmap._jit import Array
from covmap.calibration.measurements import Ledger
from covmap.calibration.scores import score_table, sight_of
from covmap.engine.setup.job import Job
from covmap.io.columns import plain_name


@dataclass
class Comparison:
    """A residual is the predicted level less the measured one, so a positive bias is optimism.

    Attributes
    ----------
    scores
        A row to each ``model`` and ``group`` of points, ``by`` all, site, distance and sight.
    residuals
        The points, with the leading model's ``predicted_dbm`` and ``residual_db``, and the others' residuals.
    leader
        That model's name.
    """

    scores: pd.DataFrame
    residuals: gpd.GeoDataFrame
    leader: str
    ledger: Ledger

    @property
    def overall(self) -> pd.DataFrame:
        """The scores on all the points, by model."""
        return self.scores[self.scores["by"] == "all"].drop(columns=["by", "group"]).set_index("model")

    @property
    def dropped(self) -> dict[str, int]:
        """The number of rows that were left out, by reason."""
        return self.ledger.dropped


def residual_column(model: str) -> str:
    return f"residual_{plain_name(model)}_db"


def tabulate(
    job: Job, points: pd.DataFrame, predictions: Mapping[str, Array], leader: str
) -> tuple[pd.DataFrame, gpd.GeoDataFrame]:
    """A `Comparison`'s scores and residuals, from points as `samples.binned` gives them."""
    ids, measured_dbm = [station.site.id for station in job.stations], points["measured_dbm"]
    columns = {
        "site": [ids[code - 1] for code in points["code"]],
        **points[["samples", "height_m", "distance_m"]],
        "sight": sight_of(points),
        "measured_dbm": measured_dbm,
        "predicted_dbm": predictions[leader],
        "residual_db": predictions[leader] - measured_dbm,
    }
    if len(predictions) > 1:
        columns |= {residual_column(model): levels - measured_dbm for model, levels in predictions.items()}
    residuals = gpd.GeoDataFrame(columns, geometry=gpd.points_from_xy(points["x"], points["y"]), crs=job.crs)
    return score_table(residuals, predictions), residuals
