"""Make an ensemble again from the record that was saved with its fits."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bayes_gest.results import Fit
from bayes_gest.workflows.ensembles.automatic import Automatic, Chosen, Statement
from bayes_gest.workflows.ensembles.closures import Closures
from bayes_gest.workflows.ensembles.ensemble import Ensemble
from bayes_gest.workflows.ensembles.stacking import Stacked


def restore_ensemble(record: Mapping[str, Any], fits: Sequence[Fit]) -> Ensemble:
    """Invert `Members.record`."""
    named = dict(zip(map(_name, record["names"]), fits, strict=True))
    weights = np.array(record["weights"], float)
    if weights.shape != (len(named),) or weights.min() < 0 or not np.isclose(weights.sum(), 1):
        raise ValueError("the weights are not shares of the members")
    if "statement" not in record:
        return Ensemble(Stacked(named, weights))
    statement = Statement(*record["statement"])
    closures = Closures(**record["closures"])
    is_tapered = bool(record["is_tapered"])
    table = closures.reveal(fits[0].source.engine.observations.table)
    statement.parsed.responses[0].evaluate(table)
    chosen = Chosen(named, weights, dict(record["dropped"]), closures, is_tapered)
    seed = int(record["seed"])
    is_seeded = record["given_seed"] is not None
    return Ensemble(Automatic(statement, table, seed, dict(record["options"]), chosen, is_seeded))


def _name(plain: Any) -> Any:
    return tuple(map(_name, plain)) if isinstance(plain, list) else plain
