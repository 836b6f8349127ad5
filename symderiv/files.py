"""Write a file whole or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from symderiv.errors import SymderivError


@contextmanager
def draft_of(target: Path) -> Iterator[Path]:
    """A path beside the target, which takes its place only if the block succeeds."""
    draft = target.with_name(f".{target.name}.{secrets.token_hex(4)}.part")
    try:
        yield draft
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[TextIO]:
    """A UTF-8 stream whose text takes the place of `path` only if the block succeeds."""
    target = Path(path)
    try:
        if target.exists() and not target.is_file():  # a pipe or device cannot be swapped
            with target.open("w", encoding="utf-8", newline="") as stream:
                yield stream
            return
        with (
            draft_of(target.resolve()) as draft,
            draft.open("x", encoding="utf-8", newline="") as stream,
        ):
            yield stream
    except OSError as error:
        raise SymderivError(f"Cannot write {path}: {error.strerror or error}.") from error


def write_text(path: str | os.PathLike[str], text: str) -> Path:
    with replacing(path) as stream:
        stream.write(text)
    return Path(path)
