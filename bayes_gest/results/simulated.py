"""Simulated series, as they are shown."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from bayes_gest.arrays import Array
from bayes_gest.results import labelled
from bayes_gest.structure import Engine
from bayes_gest.structure.forecasting.forward import History
from bayes_gest.structure.unknown import Unknown


def shown_responses(engine: Engine, responses: Array) -> Array:
    """Hide the responses (S, n, p) that the model cannot draw, but for the lags it starts from."""
    predictors = [part.predictor for part in engine.parts.values()]
    shown = Unknown.of(engine, simulated=True).hidden_responses(responses)
    if any(predictor.design.has_feedback for predictor in predictors):
        drawn = History(engine.parts, 1, 0).drawn
        return np.where(drawn[:, None], shown, predictors[0].observed)
    return shown


def to_dataset(
    engine: Engine, responses: Array, paths: Mapping[str, Array], index: pd.Index
) -> xr.Dataset:
    """Label what `Engine.simulate` drew."""
    paths = Unknown.of(engine, simulated=True).hidden(dict(paths))
    return labelled.to_dataset(engine, shown_responses(engine, responses), paths, index)
