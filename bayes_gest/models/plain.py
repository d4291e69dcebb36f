"""A builder's options as plain data that JSON can hold, and back."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayes_gest import families
from bayes_gest.errors import FormulaError
from bayes_gest.families import Family
from bayes_gest.priors import Prior


def to_plain(value: Any) -> Any:
    """Write priors and families as small dicts, arrays as lists, and dates as text."""
    if isinstance(value, Prior):
        return {"prior": value.distribution, "arguments": dict(value.arguments)}
    if isinstance(value, Family):
        links = {name: link.name for name, link in value.links.items()}
        return {"custom" if value.custom else "built_in": value.name, "links": links}
    if isinstance(value, Mapping):
        return {str(key): to_plain(item) for key, item in value.items()}
    if hasattr(value, "isoformat"):
        return value.isoformat()
    if isinstance(value, np.generic) and value.dtype.kind in "biuf":
        return value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if hasattr(value, "__array__") and np.asarray(value).dtype.kind in "biuf":
        return np.asarray(value).tolist()
    return [to_plain(item) for item in value] if np.iterable(value) else str(value)


def from_plain(value: Any, family: Family | None) -> Any:
    """Invert `to_plain`. A custom family is code, which is never stored, so it is passed in."""
    if not isinstance(value, Mapping):
        return value
    if set(value) == {"prior", "arguments"}:
        return Prior(value["prior"], **value["arguments"])
    if set(value) == {"built_in", "links"}:
        return families.get(value["built_in"]).with_links(value["links"])
    if set(value) == {"custom", "links"}:
        if not (isinstance(family, Family) and family.name == value["custom"]):
            raise FormulaError(
                f"This model uses the custom family `{value['custom']}`. Make that family again "
                "and pass it as `family=`."
            )
        return family.with_links(value["links"])
    return {key: from_plain(item, family) for key, item in value.items()}
