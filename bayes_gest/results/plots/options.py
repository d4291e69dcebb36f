"""Which keywords each kind of plot takes."""

from collections.abc import Collection, Mapping
from typing import Any

from bayes_gest.arguments import choice

_OPTIONS = {
    "fit": ("groups",),
    "residuals": (),
    "worm": ("groups",),
    "pit": (),
    "forecast": ("steps", "data", "groups", "random_seed"),
    "effect": ("x", "values", "by"),
    "prior": ("groups", "random_seed"),
    "anomalies": ("groups", "level", "longest", "baseline", "side"),
}


def check_options(kind: str, options: Mapping[str, Any], kinds: Collection[str] = _OPTIONS) -> None:
    """Refuse a plot that is not among these ``kinds``, and any keyword that it would ignore."""
    allowed = _OPTIONS[choice(kind, "kind", kinds)]
    for name, value in options.items():
        if value is not None and name not in allowed:
            raise ValueError(f'`{name}` does not apply to a plot of kind "{kind}".')
