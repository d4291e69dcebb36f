"""Import every module that may define a term, so that a new file needs no entry in a list."""

import importlib
import pkgutil

from bayes_gest import terms
from bayes_gest.processes import recursions


def import_terms() -> None:
    """Import the modules of `terms` and of `processes.recursions`."""
    for package in terms, recursions:
        for module in pkgutil.iter_modules(package.__path__, f"{package.__name__}."):
            importlib.import_module(module.name)
