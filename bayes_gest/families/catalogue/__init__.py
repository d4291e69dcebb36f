"""The built-in families, in the parameterisations of Rigby and Stasinopoulos's gamlss."""

from bayes_gest.errors import FormulaError, suggest
from bayes_gest.families.catalogue import discrete, positive, proportions, real
from bayes_gest.families.law import Definition

DEFINITIONS = (*real.FAMILIES, *positive.FAMILIES, *proportions.FAMILIES, *discrete.FAMILIES)

_BY_NAME = {key: entry for entry in DEFINITIONS for key in (entry.name, entry.code)}
_BY_LOWER_CASE = {key.lower(): entry for key, entry in _BY_NAME.items()}


def find(name: object) -> Definition:
    """Return the definition with this name or code, in any letter case."""
    if not isinstance(name, str):
        raise FormulaError(f'`family` must be a name such as "poisson" or a Family, not {name!r}.')
    if name.lower() not in _BY_LOWER_CASE:
        raise FormulaError(
            f"There is no family `{name}`. {suggest(name, _BY_NAME)} "
            "`bayes_gest.families.names()` lists them all."
        )
    return _BY_LOWER_CASE[name.lower()]


def names() -> list[str]:
    """Return the plain names of the built-in families.

    Examples
    --------
    >>> import bayes_gest.families as families
    >>> "skew_t" in families.names()
    True
    """
    return sorted(entry.name for entry in DEFINITIONS)
