"""One table of a model file: its keys checked, its values read, its errors placed."""

import re
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager
from typing import Any

import sympy as sp

from symderiv.errors import ModelError, unknown
from symderiv.formats.toml_text import Document, Place
from symderiv.notation.parser import parse

TOP_KEYS = (
    *("version", "name", "size", "positive", "parameters", "initial"),
    *("birth_death", "reactions", "sde", "ode", "trait", "types"),
    *("states", "real_states", "calculus", "domain", "outputs", "events", "unused", "derived"),
)
_KINDS = {
    str: 'text in quotes, such as "K"',
    bool: "true or false",
    list: 'a list in brackets, such as ["a", "b"]',
    dict: "a table, with its entries under a [heading]",
}


class Table:
    """With `keywords`, keys are those words in any letter case. Without, they are users' names."""

    def __init__(
        self, document: Document, place: Place, data: object, keywords: Iterable[str] | None = None
    ) -> None:
        self.document, self.place = document, place
        if not isinstance(data, dict):
            raise document.error(place, f"expected {_KINDS[dict]}, but got {data!r:.80}.")
        self.data: dict[str, Any] = {}
        self.written: dict[str, str] = {}
        known = None if keywords is None else list(keywords)
        for written, value in data.items():
            key = written if known is None else re.sub(r"[- ]", "_", written.strip().lower())
            if key in self.data:
                raise document.error((*place, written), f"{key!r} is given twice.")
            self.data[key], self.written[key] = value, written
            if known is not None and key not in known:
                raise self.error(key, unknown("key", written, known) + self.misplaced(key))

    def __contains__(self, key: str) -> bool:
        return key in self.data

    def __iter__(self) -> Iterator[str]:
        return iter(self.data)

    def misplaced(self, key: str) -> str:
        if self.place and key.lower() in TOP_KEYS:
            return f" If you meant the model's {key}, move the line above the first [heading]."
        return ""

    def place_of(self, key: str) -> Place:
        return (*self.place, self.written.get(key, key))

    def error(self, key: str, problem: str) -> ModelError:
        return self.document.error(self.place_of(key), problem)

    def at(self, key: str, *inner: str | int, lines_down: int = 0) -> AbstractContextManager[None]:
        return self.document.at(*self.place_of(key), *inner, lines_down=lines_down)

    def get(self, key: str, kind: type, default: Any = None) -> Any:
        value = self.data.get(key, default)
        if key in self and not isinstance(value, kind):
            raise self.error(key, f"{key} must be {_KINDS[kind]}, but is {value!r:.80}.")
        return value

    def required(self, key: str) -> Any:
        if key not in self:
            heading = ".".join(str(part) for part in self.place if isinstance(part, str))
            raise self.error(key, f"[{heading}] has no {key}. Add a line {key} = ...")
        return self.data[key]

    def table(self, key: str, keywords: Iterable[str] | None = None) -> "Table":
        return Table(self.document, self.place_of(key), self.data.get(key, {}), keywords)

    def tables(self, key: str, keywords: Iterable[str]) -> list["Table"]:
        entries = enumerate(self.get(key, list, []))
        return [Table(self.document, (*self.place_of(key), i), e, keywords) for i, e in entries]

    def names(self, key: str) -> list[str]:
        """A list of texts. One alone needs no brackets."""
        value = self.data.get(key)
        names = [value] if isinstance(value, str) else self.get(key, list, [])
        if not all(isinstance(name, str) for name in names):
            raise self.error(key, f"{key} must be {_KINDS[list]}, but is {value!r:.80}.")
        return list(names)

    def formula(self, key: str, where: str) -> sp.Expr:
        value = self.required(key)
        with self.at(key):
            return parse(value, where)
