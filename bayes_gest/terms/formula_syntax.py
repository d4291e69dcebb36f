"""From the text of a formula to Python syntax trees, which are read but never run."""

import ast
import re

from bayes_gest.errors import FormulaError
from bayes_gest.terms.expressions import PLAIN_NAME

MAX_LENGTH = 200_000
MAX_DEPTH = 30
_MOST_QUOTED = 300

TOKEN = re.compile(
    rf"""(?P<space>\s+)
    |`(?P<quoted>[^`]+)`
    |(?P<string>"[^"\\\n]*"|'[^'\\\n]*')
    |(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)
    |(?P<name>{PLAIN_NAME.pattern})
    |(?P<symbol>\*\*|\|\||[<>=!]=|[-+*/^:~()\[\],=<>|])""",
    re.VERBOSE,
)
_LITERALS = {"True": "True", "False": "False", "None": "None", "TRUE": "True", "FALSE": "False"}


class Syntax:
    """The trees of a formula's sides, either side of each "~".

    Every name is swapped for a placeholder first, so that a column may be called `yield` or
    `HC.N`. Between terms ":" becomes "**", which binds more tightly than "*", as ":" does, and
    "||" becomes "^", which binds more loosely than "+", as "|" does. In `lag`, ":" becomes "@".
    """

    def __init__(self, text: str) -> None:
        if len(text) > MAX_LENGTH:
            raise FormulaError(
                f"A formula may have at most {MAX_LENGTH:,} characters, and this has "
                f"{len(text):,}. Give the columns shorter names."
            )
        self.text = text
        self._spellings: list[str] = []
        self.sides = [self._tree(" ".join(tokens)) for tokens in self._tokenise()]

    def name(self, placeholder: str) -> str:
        """Return the name behind a placeholder."""
        return self._spellings[int(placeholder[1:])].strip("`")

    def is_quoted(self, node: ast.Name) -> bool:
        """Say whether a name was in backticks, and so can only be a column."""
        return self._spellings[int(node.id[1:])].startswith("`")

    def called(self, node: ast.AST) -> str | None:
        """Return the name of the function, if the node is a call of one."""
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            return None if self.is_quoted(node.func) else self.name(node.func.id)
        return None

    def spell(self, node: ast.AST) -> str:
        """Write a node with the user's names."""
        symbols = {"^": "||", " @ ": ":"}
        return re.sub(
            r"""("[^"]*"|'[^']*')|\b_(\d+)\b|\^| @ """,
            lambda match: match[1] or symbols.get(match[0]) or self._spellings[int(match[2])],
            ast.unparse(node),
        )

    def _tokenise(self) -> list[list[str]]:
        sides: list[list[str]] = [[]]
        calls: list[str] = []  # For each open bracket, the function that it calls, or "".
        position = 0
        previous = None
        is_grouping = False
        while position < len(self.text):
            match = TOKEN.match(self.text, position)
            if match is None:
                raise self._unreadable(
                    f"{self.text[position]!r} at character {position + 1} is not allowed, or is "
                    "a quote that is not closed"
                )
            position = match.end()
            kind = match.lastgroup
            token = match[0]
            if kind == "space":
                continue
            if kind in ("name", "quoted"):
                self._spellings.append(token)
                token = _LITERALS.get(token, f"_{len(self._spellings) - 1}")
            elif token in ("(", "["):
                calls.append(self._spellings[-1] if previous == "name" else "")
                if len(calls) > MAX_DEPTH:
                    raise self._unreadable(f"brackets are nested more than {MAX_DEPTH} deep")
            elif token in (")", "]"):
                calls = calls[:-1]
                is_grouping = False
            elif token in ("|", "||"):
                if not calls or any(calls) or is_grouping:
                    raise self._unreadable(
                        '"|" goes once in brackets of its own, as in (1 + x | g)'
                    )
                is_grouping = True
                token = "^" if token == "||" else token
            elif token in ("**", "^", "/", ":") and not (is_grouping and token == "/"):
                token = self._operator(token, next(filter(None, reversed(calls)), ""))
            if token == "~":
                sides.append([])
            else:
                sides[-1].append(token)
            previous = kind
        return sides

    def _operator(self, token: str, function: str) -> str:
        if function == "lag" and token == ":":
            return "@"
        if function == "distributed" and token == ":":
            raise self._unreadable("`distributed` takes its longest lag, as in distributed(x, 7)")
        if function and token == ":":
            raise self._unreadable('":" joins terms, and cannot be inside a function; use "*"')
        if not function and token != ":":
            raise self._unreadable(f"arithmetic goes inside I(), as in I(x {token} 2)")
        return "/" if token == "/" else "**"

    def _tree(self, source: str) -> ast.expr | None:
        if not source:
            return None
        try:
            return ast.parse(source, mode="eval").body
        except (SyntaxError, ValueError) as error:
            raise self._unreadable(
                "check its brackets and that terms are joined by +; dates need quotes"
            ) from error

    def _unreadable(self, reason: str) -> FormulaError:
        text = self.text if len(self.text) <= _MOST_QUOTED else f"{self.text[:_MOST_QUOTED]} ..."
        return FormulaError(
            f"Cannot read the formula {text!r}: {reason}. "
            "A column whose name has spaces or symbols goes in backticks: `a name`."
        )
