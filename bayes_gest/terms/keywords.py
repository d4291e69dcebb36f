"""The classes that a formula can call. Defining one with a keyword is all that it takes."""

from typing import Any, ClassVar

from bayes_gest.terms.expressions import FUNCTIONS, INTERVENTIONS
from bayes_gest.terms.formula_arguments import WHOLE_TERMS

TERMS: dict[str, Any] = {}
"""Each state term and each recursion, by its keyword."""

_RESERVED = {*WHOLE_TERMS, "I", "lag", *INTERVENTIONS, *FUNCTIONS}


class FormulaTerm:
    """A subclass that sets ``keyword`` can be written in a formula under that word."""

    keyword: ClassVar[str]

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "keyword" not in vars(cls):
            return
        keyword = cls.keyword
        if not (isinstance(keyword, str) and keyword.isidentifier()):
            raise TypeError(f"The `keyword` of {cls.__name__} must be one word, not {keyword!r}.")
        holder = TERMS.get(keyword, cls)
        # A notebook may run the same definition again.
        is_same = (holder.__module__, holder.__qualname__) == (cls.__module__, cls.__qualname__)
        if keyword in _RESERVED or not is_same:
            raise TypeError(
                f"Formulas already use `{keyword}`. Give {cls.__name__} another keyword."
            )
        TERMS[keyword] = cls
