"""From format 3 to 4: joint priors, and the defaults of GARCH, regimes, leverage and rounding."""

import copy
from typing import Any

import numpy as np

from bayes_gest.arrays import Array
from bayes_gest.engines.latent.engine import LatentEngine
from bayes_gest.engines.latent.layers.components import Effects
from bayes_gest.models import Model, restore
from bayes_gest.models.joint_priors import record_joint_priors
from bayes_gest.models.statement import read_formula
from bayes_gest.parameters import Marginal
from bayes_gest.results.storage import Saved
from bayes_gest.structure import Engine
from bayes_gest.terms.static_design import mean_square_root
from bayes_gest.workflows.migrations.format_4 import restated
from bayes_gest.workflows.migrations.formulas import (
    Specification,
    rewrite_calls,
    rewrite_formulas,
    with_argument,
)


def from_format_3(saved: Saved, family: Any) -> Saved:
    """Restate a fit of format 3 or earlier in format 4."""
    specification = copy.deepcopy(saved.specification)
    # Format 3 names the parameters of the joint priors, and holds only their marginals.
    tied = specification.get("joint_priors", [])
    marginals = {name: specification["resolved_priors"].pop(name) for name in tied}
    specification["joint_priors"] = []

    def build(**options: Any) -> Model:
        stated = specification | {"options": specification["options"] | options}
        return restore(restated(stated, saved), saved.table, saved.reference_rows, family)

    rewrite_formulas(specification, lambda _, text: rewrite_calls(text, "ar", _with_unit_leverage))
    _keep_garch_filter(specification)
    options = specification["options"]
    if specification["builder"] == "GEST":
        options["resolution"] = 0  # Rounded values were taken as exact.
    if specification["builder"] == "MarkovSSM" and options["order"]:
        options["gaps"] = "restart"  # The autoregression started again after a missing value.
    if specification["builder"] == "RegimeSSM" and (
        options["regimes"] or options["breaks"] is not None
    ):
        options["max_regimes"] = None  # it held the default, which a known number ignored
    if specification["builder"] == "RegimeSSM" and options["switching"] is None:
        unswitched = build(regimes=1, breaks=None, switching=[], max_regimes=None, rate=1.0)
        options["switching"] = _switched(saved, unswitched)
    if tied:
        specification["joint_priors"] = _joint_priors(build().engine, marginals)
    return saved._replace(specification=specification)


def _keep_garch_filter(specification: Specification) -> None:
    """Plain GARCH errors had the approximate filter as their likelihood, unless told otherwise."""
    options = specification["options"]
    if specification["builder"] == "GarchSSM" and options.get("likelihood") is None:
        had_a_filter = (
            options.get("variance", "garch") == "garch"
            and options["family"] != "power_exponential"
            and not options.get("in_mean")
            and not options.get("variance_drivers")
            and "initial_variance" not in options
        )
        options["likelihood"] = "filter" if had_a_filter else "exact"
    if specification["builder"] == "RegimeSSM" and options["errors"] == "garch":
        options["likelihood"] = "filter"


def _switched(saved: Saved, one_regime: Any) -> list[str]:
    """Name the parameters that switched by default: those whose draws have an axis of regimes."""
    return [
        item.name
        for item in one_regime.engine.parameters.free
        if saved.trace.parameters[item.name].ndim > 2 + len(item.shape)
    ]


def _with_unit_leverage(text: str) -> str:
    """Leverage read asinh(y), and not asinh(y / scale)."""
    (call,) = read_formula(text, response=False, pools=True).calls
    by_position = len(call.args) > 2 and call.args[2]
    if call.kwargs.get("leverage", by_position):
        return with_argument(call.text, "leverage_scale=1")
    return text


def _root_over_every_row(engine: Engine, sd: str) -> Array:
    """The prior of random slopes was centred on all the rows, those with no response too."""
    assert isinstance(engine, LatentEngine)
    components = (part for layer in engine.structure.layers for part in layer.components)
    effects = next(x for x in components if isinstance(x, Effects) and f"{x.name}_sd" == sd)
    return mean_square_root(effects.columns.matrix[effects.columns.usable])


def _joint_priors(engine: Engine, marginals: dict[str, Any]) -> list[dict[str, Any]]:
    """Make the joint priors again from the same rows, with the sizes that the file records.

    The rows fix how the coefficients are correlated. The file has no numbers for `sparse` and
    `holidays`, so a change to their defaults needs the old constants here.
    """
    parameters = engine.parameters
    records = record_joint_priors(parameters)
    for record in records:
        name = next(iter(record["members"]))
        remade = parameters[name].prior
        if isinstance(remade, Marginal):
            joint = remade.joint
            mean = joint.mean.copy()
            for member, position in record["members"].items():
                where = slice(None) if joint.is_vector else position
                mean[..., where] = marginals[member]["arguments"]["mu"]
            ratio = np.divide(marginals[name]["arguments"]["sigma"], remade.arguments["sigma"])
            scale = joint.scale * (ratio[..., 0] if joint.is_vector else ratio)
            record["fields"] |= {"mean": mean.tolist(), "scale": scale.tolist()}
        elif record["kind"] == "covariance":
            fields = record["fields"]
            sd = fields["sd"]
            corr = fields["corr"]
            root = _root_over_every_row(engine, sd)
            first_width = float(np.linalg.norm(np.linalg.inv(root)[0]))
            fields["root"] = root.tolist()
            fields["sd_prior"]["arguments"]["sigma"] = (
                marginals[sd]["arguments"]["sigma"][0] / first_width
            )
            fields["corr_prior"] = marginals[corr]
            record["members"] = {sd: marginals[sd], corr: marginals[corr]}
    return records
