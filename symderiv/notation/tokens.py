"""Split a formula into tokens, reading the signs that people paste from papers."""

import re
from typing import NamedTuple

from symderiv.errors import ModelError
from symderiv.notation.names import normal_name

MAX_FORMULA_LENGTH = 100_000

_SAME_AS = {
    **dict.fromkeys("−–‐‑﹣－", "-"),
    **dict.fromkeys("·×⋅∙•∗＊", "*"),
    **dict.fromkeys("÷∕⁄", "/"),
    **{"**": "^", "≤": "<=", "≥": ">=", "≠": "!=", "&&": "&", "||": "|", "＋": "+"},
    **{"（": "(", "）": ")", "ˆ": "^"},
}
_PASTED = "".join(sign for sign in _SAME_AS if len(sign) == 1)
_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹"
_LOWERED = str.maketrans(_RAISED + "⁻⁺", "0123456789-+")
_TOKEN = re.compile(
    rf"""(?P<space>[\s\u200b\u2060\ufeff]+)
    |(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+−]?[0-9]+)?)
    |(?P<raised>[⁻⁺]?[{_RAISED}]+)
    |(?P<sign>\*\*|<=|>=|==|!=|&&|\|\||[-+*/^(),<>&|\[\]√~{_PASTED}])
    |(?P<name>[^\W\d{_RAISED}][^\W{_RAISED}]*)""",
    re.VERBOSE,
)


class Token(NamedTuple):
    kind: str  # number, raised, sign, name or end
    text: str
    place: int


def syntax_error(text: str, place: int, problem: str, where: str) -> ModelError:
    """An error that shows the formula with a caret under the place."""
    start = max(0, place - 50)
    shown = "".join(c if c.isprintable() else " " for c in text[start : place + 30])
    return ModelError(
        f"In {where}, at column {place + 1}: {problem}\n    {shown}\n    {' ' * (place - start)}^"
    )


def tokenize(text: str, where: str, start: int = 0) -> list[Token]:
    if len(text) > MAX_FORMULA_LENGTH:
        raise ModelError(
            f"In {where}: the formula has {len(text):,} characters; the limit is "
            f"{MAX_FORMULA_LENGTH:,}."
        )
    tokens, place = [], start
    while place < len(text):
        match = _TOKEN.match(text, place)
        kind = str(match.lastgroup) if match else ""
        if not match or (kind == "name" and not normal_name(match[0]).isidentifier()):
            hint = " To compare, write ==." if text[place] == "=" else ""
            problem = f"{text[place]!r} has no meaning in a formula.{hint}"
            raise syntax_error(text, place, problem, where)
        if kind != "space":
            word = _SAME_AS.get(match[0], match[0]).translate(_LOWERED).replace("−", "-")
            tokens.append(Token(kind, normal_name(word), place))
        place = match.end()
    return [*tokens, Token("end", "", len(text))]
