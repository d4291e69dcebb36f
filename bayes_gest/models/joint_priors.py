"""The default priors that tie several parameters together, as plain data that JSON can hold.

A record holds one joint prior whole: its ``kind``, its numbers, and the parameters that keep it.
The others that it was made for have a prior of the user's, or a fixed value.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields
from typing import Any

import numpy as np

from bayes_gest.models.plain import from_plain, to_plain
from bayes_gest.parameters import JointNormal, Marginal, Parameters, TiedPrior, unitless
from bayes_gest.parameters.centred import CentredCovariance
from bayes_gest.parameters.shrinkage import Exchangeable, Horseshoe, Shrinkage, Shrunk, Smoothing
from bayes_gest.priors import Prior

type PlainPrior = dict[str, Any]

_KINDS: dict[str, Any] = {
    "normal": JointNormal,
    "covariance": CentredCovariance,
    "horseshoe": Horseshoe,
    "exchangeable": Exchangeable,
    "smoothing": Smoothing,
    "decay over gap": unitless.DecayOverGap,
    "shocks over gap": unitless.ShocksOverGap,
    "excess over mean": unitless.ExcessOverMean,
    "excess over mean of lags": unitless.ExcessOverMeanOfLags,
    "share of power": unitless.ShareOfPower,
}
_NAME_FIELDS = ("names", "parents")


def record_joint_priors(parameters: Parameters) -> list[PlainPrior]:
    """Write down every joint prior of some parameters."""
    members: dict[Any, dict[str, Any]] = {}
    for name in parameters.tied:
        prior = parameters[name].prior
        assert isinstance(prior, TiedPrior)
        share: Any
        if isinstance(prior, Marginal):
            share = prior.joint.names.index(name)
        elif isinstance(prior, Shrunk):
            share = prior.place
        else:
            share = to_plain(prior)
        members.setdefault(prior.joint, {})[name] = share
    kinds = {cls: kind for kind, cls in _KINDS.items()}
    return [
        {
            "kind": kinds[type(joint)],
            "fields": {field.name: to_plain(getattr(joint, field.name)) for field in fields(joint)},
            "members": shares,
        }
        for joint, shares in members.items()
    ]


def without_curves(records: Sequence[PlainPrior]) -> list[PlainPrior]:
    """Leave out the priors that rest on a curve's knots, which other rows would place elsewhere.

    Those are the curve's own, and that of the coefficients which are centred on its columns.
    """
    on_knots = {
        name
        for record in records
        # With no curve a term bends in the lag alone, and so has one parent.
        if record["kind"] == "smoothing" and len(record["fields"]["parents"]) > 1
        for name in record["members"]
    }
    return [
        record
        for record in records
        if on_knots.isdisjoint([*record["members"], *record["fields"].get("names", ())])
    ]


def read_joint_priors(records: Iterable[PlainPrior]) -> dict[str, Prior]:
    """Invert `record_joint_priors`, as each parameter's part of its joint prior."""
    priors: dict[str, Prior] = {}
    for record in records:
        joint = _KINDS[record["kind"]](**_read_fields(record["fields"]))
        marginals = joint.marginals() if isinstance(joint, JointNormal) else []
        for name, share in record["members"].items():
            if isinstance(joint, JointNormal):
                priors[name] = marginals[share]
            elif isinstance(joint, Shrinkage):
                priors[name] = Shrunk(joint, share)
            else:
                priors[name] = TiedPrior(joint, from_plain(share, None))
    return priors


def _read_fields(plain: Mapping[str, Any]) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for name, value in plain.items():
        if name in _NAME_FIELDS:
            values[name] = tuple(value)
        elif isinstance(value, list | float):
            values[name] = np.asarray(value)
        else:
            values[name] = from_plain(value, None)
    return values
