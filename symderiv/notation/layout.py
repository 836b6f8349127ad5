"""Set rows as lines of text or LaTeX: long ones are broken, named terms get braces."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any, NamedTuple

import sympy as sp

from symderiv.notation.names import escape_latex
from symderiv.notation.ordering import is_negative
from symderiv.notation.printers import MathPrinter, TextPrinter
from symderiv.notation.rows import RELATIONS, Heading, Line, Row, Term
from symderiv.notation.width import latex_width

TEXT_COLUMNS = 96
LATEX_EMS = 34.0  # the text width of LaTeX's article class at 10 points


class _Piece(NamedTuple):
    """Source that stays on one line. `term` numbers the summand that it belongs to."""

    source: str
    term: int
    label: str | None


class _Setter:
    """Cuts expressions into pieces that fit, and fills lines with them."""

    printer: Any
    opening: str
    closing: str
    times: str
    gap: str
    room: float
    space = " "
    indent = 0.0
    label_ends_line = False

    def width(self, source: str) -> float:
        raise NotImplementedError

    def raised(self, exponent: sp.Expr) -> str:
        raise NotImplementedError

    def function(self, name: str) -> str:
        raise NotImplementedError

    def cut(self, expression: sp.Basic) -> list[str]:
        whole = self.printer.doprint(expression)
        if self.width(whole) <= self.room - 4 * self.width("+"):
            return [whole]
        if expression.is_Add:
            terms = self.printer.ordering.terms(expression)
            return [p for i, term in enumerate(terms) for p in self.signed(term, first=not i)]
        if expression.is_Mul:
            return self.cut_product(expression)
        if expression.is_Pow:
            return self.enclosed(expression.base, after=self.raised(expression.exp))
        if isinstance(expression, sp.Derivative):
            return self.enclosed(expression.expr, before=self.printer.operator(expression))
        if isinstance(expression, sp.exp | sp.log | sp.Abs | sp.sin | sp.cos | sp.tanh):
            name = type(expression).__name__.lower()
            return self.enclosed(expression.args[0], before=self.function(name))
        if isinstance(expression, sp.Sum | sp.Integral) and isinstance(self, _LatexSetter):
            shell = self.printer.doprint(expression.func(sp.Symbol("?"), *expression.limits))
            before, _, after = shell.partition(r"\text{?}")
            return self.enclosed(expression.function, before, after)
        return [whole]

    def cut_product(self, expression: sp.Expr) -> list[str]:
        negative, above, below = self.printer.ordering.fraction(expression)
        factors = above + [sp.Pow(factor, -1, evaluate=False) for factor in below]
        short = [f for f in factors if self.width(self.printer.doprint(f)) < self.room / 3]
        lead = self.printer.factor(sp.Mul(*short)) if short else ""
        if self.width(lead) > self.room * 0.7:
            short, lead = [], ""
        pieces = [lead] if lead else []
        for factor in (f for f in factors if f not in short):
            parts = self.enclosed(factor) if factor.is_Add else self.cut(factor)
            if len(pieces) == 1 and self.width(pieces[0] + parts[0]) < self.room * 0.8:
                pieces = [pieces[0] + self.gap + parts[0], *parts[1:]]
            else:
                pieces += [self.times * bool(pieces) + parts[0], *parts[1:]]
        return ["-" * negative + pieces[0], *pieces[1:]]

    def enclosed(self, inner: sp.Expr, before: str = "", after: str = "") -> list[str]:
        pieces = self.cut(inner)
        if len(pieces) == 1:
            return [before + self.printer.bracket(pieces[0]) + after]
        pieces[0] = before + self.opening + pieces[0]
        pieces[-1] += self.closing + after
        return pieces

    def signed(self, term: sp.Expr, first: bool) -> list[str]:
        pieces = self.cut(term)
        if first:
            return pieces
        head = f"- {pieces[0][1:].lstrip()}" if is_negative(term) else f"+ {pieces[0]}"
        return [head, *pieces[1:]]

    def term_pieces(self, term: Term, first: bool) -> list[str]:
        expression = term.expression
        if not isinstance(expression, sp.Expr) or expression.is_Matrix:
            return [self.printer.doprint(expression)]
        if expression.is_Add and (term.suffix is not None or not first):
            negative = all(map(is_negative, expression.args))
            pieces = self.enclosed(-expression if negative else expression)
            pieces[0] = ("-" if negative else "+" * (not first)) + " " * (not first) + pieces[0]
        else:
            pieces = self.signed(expression, first)
        if term.suffix is not None:
            suffix = self.printer.doprint(term.suffix)
            bare = expression in (1, -1)
            pieces[-1] = pieces[-1][:-1] + suffix if bare else pieces[-1] + self.space + suffix
        return pieces

    def fill(self, terms: Sequence[Term]) -> list[list[_Piece]]:
        lines: list[list[_Piece]] = [[]]
        used = 0.0
        for index, term in enumerate([t for t in terms if t.expression != 0] or [Term(sp.S.Zero)]):
            pieces = self.term_pieces(term, first=not index)
            widths = [self.width(piece + " ") for piece in pieces]
            widths[0] = max(widths[0], self.label_width(term.label))
            own_line = self.label_ends_line and lines[-1] and (term.label or lines[-1][-1].label)
            if lines[-1] and (own_line or used + sum(widths) > self.room):
                lines, used = [*lines, []], self.indent
            for piece, width in zip(pieces, widths, strict=True):
                if lines[-1] and used + width > self.room:
                    lines, used = [*lines, []], self.indent
                lines[-1].append(_Piece(piece, index, term.label))
                used += width
        return lines

    def label_width(self, label: str | None) -> float:
        return 0.0


class _TextSetter(_Setter):
    opening, closing, times, gap = "(", ")", "* ", "*"
    label_ends_line = True

    def width(self, source: str) -> float:
        return len(source)

    def raised(self, exponent: sp.Expr) -> str:
        return f"^({self.printer.doprint(exponent)})"

    def function(self, name: str) -> str:
        return name


class _LatexSetter(_Setter):
    opening, closing, times, gap, space = r"\Bigl[", r"\Bigr]", r"\times ", r"\,", r"\,"
    indent = 1.0

    def width(self, source: str) -> float:
        return latex_width(source)

    def raised(self, exponent: sp.Expr) -> str:
        return f"^{{{self.printer.script(exponent)}}}"

    def function(self, name: str) -> str:
        return rf"\operatorname{{{name}}}"

    def label_width(self, label: str | None) -> float:
        return 0.38 * len(label) + 1.5 if label else 0.0


def text_lines(lines: Sequence[Line], states: Sequence[sp.Basic] = ()) -> list[str]:
    setter = _TextSetter()
    setter.printer = TextPrinter(states)
    result = []
    for line in lines:
        if isinstance(line, Heading):
            result.append(line.text)
            continue
        lead = f"{setter.printer.doprint(line.left)} {line.relation} "
        margin = min(len(lead), 24)
        setter.room = max(TEXT_COLUMNS - len(lead), 50)
        filled = setter.fill(line.terms)
        bodies = [" ".join(piece.source for piece in pieces) for pieces in filled]
        column = max((len(b) for b, p in zip(bodies, filled, strict=True) if p[0].label), default=0)
        for index, (body, pieces) in enumerate(zip(bodies, filled, strict=True)):
            opens_term = not index or filled[index - 1][-1].term != pieces[0].term
            if pieces[0].label and opens_term:
                body = f"{body.ljust(column)}   [{pieces[0].label}]"
            result.append((" " * margin if index else lead) + body)
    return result


def latex_lines(
    lines: Sequence[Line], states: Sequence[sp.Basic] = (), ems: float = LATEX_EMS
) -> list[str]:
    """The lines of an `aligned` or `align*` environment, without their closing backslashes."""
    rows = [line for line in lines if isinstance(line, Row)]
    shown = [part for r in rows for part in (r.left, *(term.expression for term in r.terms))]
    setter = _LatexSetter()
    setter.printer = MathPrinter(states, set().union(*(p.atoms(sp.Symbol) for p in shown)))
    lefts = {r.left: setter.printer.doprint(r.left) for r in rows}
    narrow = {left: w for left in lefts.values() if (w := latex_width(left)) < 0.4 * ems}
    setter.room = ems - max(narrow.values(), default=0) - 2.5
    result = []
    for line in lines:
        if isinstance(line, Heading):
            result.append(rf"&\text{{{escape_latex(line.text)}}}")
            continue
        left = lefts[line.left]
        if left not in narrow:
            result += [f"&{piece}" for piece in setter.cut(line.left)]
        lead = f"{left if left in narrow else ''} &{RELATIONS[line.relation]} "
        for index, pieces in enumerate(setter.fill(line.terms)):
            result.append((r"&\quad " if index else lead) + _with_braces(pieces))
    return result


def _with_braces(pieces: list[_Piece]) -> str:
    parts = []
    for (_, label), group in groupby(pieces, key=lambda piece: (piece.term, piece.label)):
        source = " ".join(piece.source for piece in group)
        if label:
            sign, body = (source[0], source[1:]) if source[0] in "+-" else ("", source)
            source = rf"{sign} \underbrace{{{body.strip()}}}_{{\text{{{escape_latex(label)}}}}}"
        parts.append(source.strip())
    return " ".join(parts)
