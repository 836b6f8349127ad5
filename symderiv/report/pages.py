"""Fill the template of a document."""

from importlib.resources import files
from typing import Any

import jinja2

from symderiv import __version__
from symderiv.report.comparison import HEADER
from symderiv.report.outline import Outline
from symderiv.report.references import bibliography


def fill(template: str, outline: Outline, filters: dict[str, Any], **settings: Any) -> str:
    environment = jinja2.Environment(
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
        **settings,
    )
    environment.filters.update(filters)
    source = files("symderiv.templates").joinpath(template).read_text("utf-8")
    works = bibliography(outline.reference_keys)
    return environment.from_string(source).render(
        report=outline, works=works, header=HEADER, version=__version__
    )
