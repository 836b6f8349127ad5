"""An outline as a file for pdflatex, with its figures in a folder beside it."""

import hashlib
import re
from pathlib import Path

from symderiv.errors import SymderivError
from symderiv.files import draft_of, write_text
from symderiv.notation.names import escape_latex
from symderiv.notation.width import latex_width
from symderiv.report.outline import EMS, Outline, Picture
from symderiv.report.pages import fill

_LINES_PER_DISPLAY = 150  # TeX holds a whole display in memory
_SIGNS = {"±": r"$\pm$", "→": r"$\to$", '"': "''"}
_LONG_WORD = 18


def write_latex(outline: Outline, path: Path) -> None:
    folder = _folder_name(path)
    filters = {
        "text": text,
        "displays": displays,
        "file": lambda picture: f"{folder}/{picture.name}.pdf",
    }
    # Braces and % belong to LaTeX.
    brackets = {"block": ("<%", "%>"), "variable": ("<<", ">>"), "comment": ("<#", "#>")}
    settings = {
        f"{kind}_{side}_string": mark
        for kind, marks in brackets.items()
        for side, mark in zip(("start", "end"), marks, strict=True)
    }
    source = fill("report.tex.j2", outline, filters, **settings)
    for picture in filter(None, [*outline.pictures, outline.comparison_picture]):
        _save(picture, path.parent / folder)
    write_text(path, source)


def _folder_name(path: Path) -> str:
    """In letters that TeX takes in a file name, and different for each document."""
    stem = re.sub(r"[^A-Za-z0-9_-]", "-", path.stem)
    mark = (
        "" if stem == path.stem else "-" + hashlib.sha256(ascii(path.stem).encode()).hexdigest()[:6]
    )
    return f"{stem}{mark}-figures"


def _save(picture: Picture, folder: Path) -> None:
    try:
        folder.mkdir(exist_ok=True)
        with draft_of(folder / f"{picture.name}.pdf") as draft:
            picture.figure.savefig(draft, format="pdf", dpi=200, metadata={"CreationDate": None})
    except OSError as error:
        raise SymderivError(f"Cannot write into {folder}: {error.strerror or error}.") from error


def text(value: object) -> str:
    """Any text as text. A word too long for a column may break anywhere."""

    def word(letters: str) -> str:
        parts = [_SIGNS.get(letter) or escape_latex(letter) for letter in letters]
        long = sum(len(part) if part[0] == "[" else 1 for part in parts) > _LONG_WORD
        return (r"\allowbreak{}" if long else "").join(parts)

    source = " ".join(map(word, str(value).split()))
    return "{}" * source.startswith(("[", "*")) + source  # or a line break would take it in


def displays(lines: list[str]) -> list[str]:
    """The bodies of align environments. A line that could not be broken is shrunk to fit."""
    pairs = [line.partition("&")[::2] for line in lines]
    room = EMS - max((latex_width(left) for left, _ in pairs), default=0)
    bodies: list[list[str]] = [[]]
    for left, right in pairs:
        if latex_width(right) > room + 1:
            right = rf"\fit{{{room:.1f}em}}{{{{}}{right}}}"
        if left.strip() and len(bodies[-1]) >= _LINES_PER_DISPLAY:
            bodies.append([])
        bodies[-1].append("{}" * left.startswith(("[", "*")) + f"{left}&{right}")
    return [" \\\\\n".join(body) for body in bodies if body]
