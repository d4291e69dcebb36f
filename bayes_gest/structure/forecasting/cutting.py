"""A fit's draws, as they would be had its series ended earlier."""

from bayes_gest.arrays import Draws
from bayes_gest.structure.engine import Engine
from bayes_gest.structure.whitened import WhitenedStates
from bayes_gest.terms.imputed import imputed_key


def cut_short(engine: Engine, origin: int, draws: Draws) -> Draws:
    """Cut the latent arrays of one series down to its first ``origin`` rows."""
    # A latent array ends with one scale, or one state's shocks, for each time.
    widths = {WhitenedStates(part).key: part.shocks for part in engine.parts.values()}
    dropped = len(engine.observations) - origin
    earlier = dict(draws)
    imputed = map(imputed_key, engine.observations.table.imputed_columns)
    for name in set(draws) - {*engine.parameters, *imputed}:
        earlier[name] = draws[name][:, : draws[name].shape[1] - dropped * widths.get(name, 1)]
    return earlier
