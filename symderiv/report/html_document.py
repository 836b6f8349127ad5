"""An outline as one HTML file, with MathML and its figures inside."""

import base64
import io
from pathlib import Path

from markupsafe import Markup

from symderiv.files import write_text
from symderiv.report.mathml import mathml
from symderiv.report.outline import Outline, Picture
from symderiv.report.pages import fill


def write_html(outline: Outline, path: Path) -> None:
    filters = {"math": lambda source: Markup(mathml(source)), "sides": sides, "image": image}
    write_text(path, fill("report.html.j2", outline, filters, autoescape=True))


def sides(line: str) -> tuple[str, str]:
    """Left and right of the alignment. The empty group keeps the space before a sign."""
    left, _, right = line.partition("&")
    return left.strip(), right.replace(r"\quad ", r"\quad {}", 1)


def image(picture: Picture) -> str:
    stream = io.BytesIO()
    picture.figure.savefig(stream, format="png", dpi=150, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(stream.getvalue()).decode()
