"""The public names are exactly those of the reference. Adding one is a promise to keep it."""

import inspect
import pkgutil
import re
from pathlib import Path

import pytest

import bayes_gest as bg
from bayes_gest.models.markov.results import MarkovFit
from bayes_gest.models.model import Model
from bayes_gest.models.regimes.fit import RegimeFit
from bayes_gest.results.result import Result
from bayes_gest.workflows.backtesting import Backtest
from bayes_gest.workflows.interventions.effects import Impact

DOCS = Path(__file__).parents[2] / "docs"
REFERENCE = (DOCS / "reference.md").read_text(encoding="utf-8")
COMPATIBILITY = (DOCS / "compatibility.md").read_text(encoding="utf-8")
ENTRIES = {
    path: set(re.findall(r"\w+", members))
    for path, members in re.findall(r"::: (\S+)(?:\s+options:\s+members: \[(.*)\])?", REFERENCE)
}

BUILDERS = "GEST GLARMA GammaBetaSSM GarchSSM GaussianSSM MarkovSSM RegimeSSM"
MODULES = {
    bg: f"""{BUILDERS} Estimate Family Fit Prior backtest compare fit_many load datasets families
        ops steps DataError FormulaError NumericalError BayesGestWarning ConvergenceWarning
        Ensemble auto impact stack DataWarning""",
    bg.datasets: "credit load names",
    bg.families: "Family get names",
    bg.ops: "garch_loglik kalman_loglik kalman_smoother simulation_smoother",
    bg.steps: "FFBS ReversibleJump",
}
MODEL = "build fit log_likelihood from_idata mle priors simulate"
RESULT = """anomalies contrast diagnose effect forecast forecast_table model plot predict
    predict_table residuals risk states summary"""
FIT = f"{RESULT} dic idata loo posterior_predictive save sensitivity update waic"
CLASSES = {
    **{getattr(bg, name): MODEL for name in BUILDERS.split()},
    bg.GEST: f"{MODEL} stationary_moments",
    bg.Fit: FIT,
    RegimeFit: f"{FIT} regimes",
    MarkovFit: f"{FIT} regimes",
    bg.Estimate: f"""{RESULT} aic bic conditional_aic deviance edf log_likelihood monte_carlo_error
        params profile serial_dependence""",
    Impact: "effects placebo plot summary",
    Backtest: "exceedances summary",
    bg.Family: "cdf cdf_below code logpdf mean name parameters random variance",
    bg.Prior: "arguments distribution",
}


def declared_internal(owner):
    """Read the row of the manual's table of internal names."""
    kinds = [
        word for word, base in [("model", Model), ("result", Result)] if issubclass(owner, base)
    ]
    label = kinds[0] if kinds else f"`{owner.__name__}`"
    row = re.search(rf"^\| a {label} \|(.*)", COMPATIBILITY, re.MULTILINE)
    return set(re.findall(r"`(\w+)`", row[1])) if row else set()


def documented_members(owner):
    names = set()
    for path, members in ENTRIES.items():
        parent, _, name = path.rpartition(".")
        if pkgutil.resolve_name(path) in owner.__mro__:
            names |= members
        elif pkgutil.resolve_name(parent) in owner.__mro__:
            names.add(name)
    return names


@pytest.mark.parametrize("module", MODULES, ids=lambda module: module.__name__)
def test_a_module_exports_what_the_reference_lists(module):
    assert set(module.__all__) == set(MODULES[module].split())
    documented = [pkgutil.resolve_name(path) for path in ENTRIES]
    for name in module.__all__:
        value = getattr(module, name)
        assert value in MODULES if inspect.ismodule(value) else value in documented, name


@pytest.mark.parametrize("owner", CLASSES, ids=lambda owner: owner.__name__)
def test_a_member_is_documented_or_declared_internal(owner):
    visible = {name for name in dir(owner) if not name.startswith("_")}
    assert visible - declared_internal(owner) == set(CLASSES[owner].split())
    assert documented_members(owner) == set(CLASSES[owner].split())


def test_instances_add_no_public_attributes():
    model = bg.GaussianSSM("flow ~ rw()", bg.datasets.load("nile"))
    for made in (model, model.mle(), model.fit(method="laplace", random_seed=1)):
        added = {name for name in set(dir(made)) - set(dir(type(made))) if name[0] != "_"}
        assert added <= declared_internal(type(made))
