"""The built-in families, in the parameterisations of Rigby and Stasinopoulos's gamlss.

Any module in this folder adds families by listing their definitions as ``FAMILIES``.
"""

import importlib
import pkgutil
import re
from collections.abc import Iterator

from bayes_gest.errors import FormulaError, suggest
from bayes_gest.families.definition import Definition


def _definitions() -> Iterator[Definition]:
    for module in pkgutil.iter_modules(__path__):
        yield from getattr(importlib.import_module(f"{__name__}.{module.name}"), "FAMILIES", ())


DEFINITIONS = tuple(_definitions())

_BY_NAME = {key: entry for entry in DEFINITIONS for key in (entry.name, entry.code)}
_OTHER_NAMES = {"ged": "power_exponential", "gaussian": "normal", "t": "student_t"}


def _normalised(name: str) -> str:
    return re.sub(r"[\s_-]+", "", name.lower()).replace("generalised", "generalized")


def _plain_names() -> dict[str, str]:
    """Map each spelling to the name of its family, of which there must be only one."""
    found: dict[str, Definition] = {}
    for entry in DEFINITIONS:
        for key in (entry.name, entry.code):
            if found.setdefault(_normalised(key), entry) is not entry:
                raise ValueError(f"Two families in the catalogue are called `{key}`.")
    return {key: entry.name for key, entry in found.items()} | _OTHER_NAMES


_PLAIN_NAMES = _plain_names()


def plain_name(name: str) -> str:
    """Respell a name or a code, whatever its case and hyphens, as the catalogue has it."""
    return _PLAIN_NAMES.get(_normalised(name), _normalised(name))


def find(name: object) -> Definition:
    """Return the definition with this name or code."""
    if not isinstance(name, str):
        raise FormulaError(f'`family` must be a name such as "poisson" or a Family, not {name!r}.')
    if plain_name(name) == "bernoulli":
        raise FormulaError(
            "The Bernoulli is the binomial family with trials=1, which GEST, GLARMA, RegimeSSM and "
            'MarkovSSM take as family="bernoulli".'
        )
    if plain_name(name) not in _BY_NAME:
        raise FormulaError(
            f"There is no family `{name}`. {suggest(name, _BY_NAME)} "
            "`bayes_gest.families.names()` lists them all."
        )
    return _BY_NAME[plain_name(name)]


def names() -> list[str]:
    """Return the plain names of the built-in families.

    Examples
    --------
    >>> import bayes_gest.families as families
    >>> "skew_t" in families.names()
    True
    """
    return sorted(entry.name for entry in DEFINITIONS)
