"""Work that takes several fits, or makes them."""

from bayes_gest.workflows.backtesting import backtest
from bayes_gest.workflows.comparison import compare
from bayes_gest.workflows.ensembles.automatic import auto
from bayes_gest.workflows.ensembles.ensemble import Ensemble
from bayes_gest.workflows.ensembles.stacking import stack
from bayes_gest.workflows.interventions.analysis import impact
from bayes_gest.workflows.loading import load
from bayes_gest.workflows.many import fit_many

__all__ = ["Ensemble", "auto", "backtest", "compare", "fit_many", "impact", "load", "stack"]
