"""Make the terms that a formula calls: name them, and check their arguments."""

import inspect
import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

from bayes_gest.errors import FormulaError, suggest
from bayes_gest.terms.cycles import Seasonal, share_frequencies
from bayes_gest.terms.expressions import Expression
from bayes_gest.terms.formula import TermCall
from bayes_gest.terms.keywords import TERMS
from bayes_gest.terms.term import Context, Term


def make_all(
    parameter: str, calls: Sequence[TermCall], context: Callable[[str, str], Context]
) -> list[Any]:
    """Make a formula's state terms or recursions. ``context`` takes one's text and full name."""
    unnamed = Counter(call.name for call in calls if "name" not in call.kwargs)
    terms: list[Any] = []
    for call in calls:
        term_context = context(
            call.text, f"{parameter}_{_name(call, repeated=unnamed[call.name] > 1)}"
        )
        if any(term.name == term_context.name for term in terms):
            raise term_context.error(
                f"another term is already called `{term_context.name}`; set `name=` on one"
            )
        terms.append(_make(call, term_context))
    return terms


def make_terms(
    parameter: str, calls: Sequence[TermCall], context: Callable[[str, str], Context]
) -> tuple[Term, ...]:
    """Do as `make_all`, for state terms that must suit one another."""
    if recursions := [call.text for call in calls if not issubclass(TERMS[call.name], Term)]:
        raise FormulaError(
            f"`{recursions[0]}` is a recursion in the observations, and this builder takes only "
            "state terms. Use GEST, which takes it with any family."
        )
    terms = make_all(parameter, calls, context)
    levels = [f"`{term.context.text}`" for term in terms if term.has_level]
    if len(levels) > 1:
        raise FormulaError(
            f"{' and '.join(levels)} each carry a level, and the data cannot tell them apart. "
            "Keep one; `trend()` has both a level and a slope."
        )
    share_frequencies([term for term in terms if isinstance(term, Seasonal)])
    return tuple(terms)


def _name(call: TermCall, *, repeated: bool) -> str:
    """Use `name=`, or the keyword, followed by the first argument if the keyword is repeated."""
    if "name" in call.kwargs:
        name = call.kwargs["name"]
        if not (isinstance(name, str) and name.isidentifier()):
            raise FormulaError(f"`{call.text}`: `name` must be one quoted word, such as 'level'.")
        return name
    arguments = [*call.args, *call.kwargs.values()]
    if not (repeated and arguments):
        return call.name
    first = arguments[0].text if isinstance(arguments[0], Expression) else str(arguments[0])
    return f"{call.name}_{re.sub(r'\W+', '_', first).strip('_')}"


def _make(call: TermCall, context: Context) -> Any:
    signature = inspect.signature(TERMS[call.name])
    known = [*list(signature.parameters)[1:], "name", "by"]
    for key in call.kwargs:
        if key not in known:
            raise context.error(f"there is no argument `{key}`. {suggest(key, known).rstrip('.')}")
    keywords = {key: value for key, value in call.kwargs.items() if key != "name"}
    try:
        signature.bind(context, *call.args, **keywords)
    except TypeError as error:
        raise context.error(f"{error}; `{call.name}` takes {', '.join(known)}") from None
    return TERMS[call.name](context, *call.args, **keywords)
