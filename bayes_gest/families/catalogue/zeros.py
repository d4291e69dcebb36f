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
    """Define `base` zero-inflated or zero-adjusted; `modify` wraps the distribution."""
    count = len(base.roles)

    def distribution(*values: Any) -> Distribution:
        return modify(base.distribution(*values[:count], *values[count + 1 :]), values[count])

    roles = [
        replace(role.on(lambda sample: sample.without(0.0)), meaning=f"{base.code}'s {name}")
        for name, role in base.roles.items()
    ]
    if kind == "inflated":
        zero = probability("probability of an extra 0", lambda s: s.share(0.0) / 2)
    else:
        zero = probability("probability of 0", lambda s: s.share(0.0))
    return define(
        f"zero_{kind}_{base.name}", code, support or base.support, distribution, *roles, zero
    )
