"""A family with one more parameter, for its zeros."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from bayes_gest.families.definition import Definition, Distribution, define
from bayes_gest.families.roles import probability
from bayes_gest.families.support import Support


def with_zeros(
    kind: str,
    code: str,
    base: Definition,
    modify: Callable[..., Distribution],
    support: Support | None = None,
) -> Definition:
    """Define the zero-inflated or zero-adjusted form of `base`; `modify` wraps its `Distribution`."""
    count = len(base.roles)

    def law(*values: Any) -> Distribution:
        return modify(base.law(*values[:count], *values[count + 1 :]), values[count])

    roles = [
        replace(role.on(lambda sample: sample.without(0.0)), meaning=f"{base.code}'s {name}")
        for name, role in base.roles.items()
    ]
    if kind == "inflated":
        zero = probability("probability of an extra 0", lambda s: s.share(0.0) / 2)
    else:
        zero = probability("probability of 0", lambda s: s.share(0.0))
    return define(f"zero_{kind}_{base.name}", code, support or base.support, law, *roles, zero)
