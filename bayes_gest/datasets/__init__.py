"""Real series to try the models on. Each keeps its own credit and terms."""

import tomllib
from importlib import resources

import pandas as pd

from bayes_gest.errors import DataError, suggest

__all__ = ["credit", "load", "names"]


def names() -> list[str]:
    """List the data sets.

    Returns
    -------
    list of str
        The names that `load` and `credit` take.

    Examples
    --------
    >>> import bayes_gest as bg
    >>> "nile" in bg.datasets.names()
    True
    """
    return sorted(_catalogue())


def load(name: str) -> pd.DataFrame:
    """Load a data set.

    Parameters
    ----------
    name : str
        One of `names()`.

    Returns
    -------
    pandas.DataFrame
        A new frame, indexed by time unless it is a panel, with
        "description", "credit" and "terms" in its `attrs`.

    Examples
    --------
    >>> import bayes_gest as bg
    >>> bg.datasets.load("nile").head(2)
          flow
    year
    1871  1120
    1872  1160
    """
    entry = _entry(name)
    with resources.files(__name__).joinpath(f"{name}.csv").open(encoding="utf-8") as file:
        frame = pd.read_csv(file, index_col=None if entry.get("long") else 0)
    if pd.api.types.is_string_dtype(frame.index.dtype):
        frame.index = pd.DatetimeIndex(frame.index, freq="infer")
    frame.attrs = {
        "description": entry["description"],
        "credit": entry["source"],
        "terms": entry["terms"],
    }
    return frame


def credit(name: str) -> str:
    """Say what a data set is, whom to credit, and on what terms it comes.

    Parameters
    ----------
    name : str
        One of `names()`.

    Returns
    -------
    str

    Examples
    --------
    >>> import bayes_gest as bg
    >>> print(bg.datasets.credit("nile"))
    Flow of the Nile, yearly, 1871-1970. Credit: Cobb (1978).
    Terms: from the R package datasets, GPL.
    """
    return "{description}. Credit: {source}.\nTerms: {terms}.".format_map(_entry(name))


def _catalogue() -> dict[str, dict[str, str]]:
    return tomllib.loads(resources.files(__name__).joinpath("credits.toml").read_text("utf-8"))


def _entry(name: str) -> dict[str, str]:
    catalogue = _catalogue()
    if not isinstance(name, str) or name not in catalogue:
        raise DataError(f"There is no data set `{name}`. {suggest(name, catalogue)}")
    return catalogue[name]
