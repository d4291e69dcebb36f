"""Distributions for the response, and the links of their parameters."""

from bayes_gest.families.catalogue import names
from bayes_gest.families.family import Family, get

__all__ = ["Family", "get", "names"]
