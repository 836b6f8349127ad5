"""Bytes to text, in the encodings that editors save."""

import codecs
import re

from symderiv.errors import ModelError, warn

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark it starts with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Comments and titles: what their letters are changes no equation.
_PROSE = re.compile(rb"#.*|^[ \t]*name[ \t]*=.*", re.MULTILINE | re.IGNORECASE)
_LETTER = rb"[\xc0-\xd6\xd8-\xf6\xf8-\xff]"


def marked_encoding(data: bytes) -> str | None:
    """The encoding that a byte-order mark, or the zero bytes of UTF-16, give away."""
    for mark, name in _MARKS.items():
        if data.startswith(mark):
            return name
    even, odd = data[0:400:2].count(0), data[1:400:2].count(0)
    if max(even, odd) > min(len(data), 400) / 4 > min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def decode(data: bytes, file: str, encoding: str | None = None) -> str:
    """The text of a file, with its line ends as \\n."""
    encoding = encoding or marked_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise ModelError(f"Unknown encoding {encoding!r}. Try utf-8, cp1252 or cp1253.") from None
    except UnicodeError as error:
        if encoding:
            line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise ModelError(
                f"{file}, line {line}: this is not {encoding} text. Save the file as UTF-8."
            ) from None
        text = data.decode(_code_page(data, file), errors="replace")
    text = re.sub(r"\r+\n?", "\n", text.lstrip("\ufeff").rstrip("\x1a"))
    if "\0" in text:
        raise ModelError(f"{file} is not a text file. A model is TOML or SBML, saved as UTF-8.")
    return text


def _code_page(data: bytes, file: str) -> str:
    """Windows' Western and Greek pages agree on µ, ·, ² and the dashes, but not on letters."""
    formulas = _PROSE.sub(b"", data)
    letter = re.search(_LETTER, formulas)
    if b"\0" in data or not letter:
        return "cp1252"
    # An accented letter stands inside a word; a Greek one opens a name.
    accented = re.search(rb"[A-Za-z]" + _LETTER + rb"|" + _LETTER + rb"[a-z]{3}", formulas)
    page = "cp1252" if accented else "cp1253"
    line = formulas.count(b"\n", 0, letter.start()) + 1
    warn(
        f"{file}, line {line}: the file is not UTF-8. It was read as {page}, which makes this "
        f"letter {letter[0].decode(page, 'replace')}. Save it as UTF-8, or name its encoding."
    )
    return page
