"""One name for each derivation, whether the types are listed, indexed or continuous."""

import functools
import inspect
from collections.abc import Callable
from importlib import import_module
from typing import Any, TypeVar, cast

from symderiv.errors import DerivationError

F = TypeVar("F", bound=Callable[..., Any])

# Classes that have derivations of their own, and the package that holds those under the same names.
_PACKAGES = {"Family": "families", "TraitModel": "traits", "FieldEquation": "traits"}


def for_every_kind(derivation: F) -> F:
    """Hand a family of types or a trait model to its own version of the derivation."""
    first = next(iter(inspect.signature(derivation).parameters))

    @functools.wraps(derivation)
    def dispatch(*arguments: Any, **options: Any) -> Any:
        if not arguments and first in options:
            arguments = (options.pop(first),)
        for kind in type(arguments[0]).__mro__ if arguments else ():
            if kind.__name__ in _PACKAGES:
                package = import_module(f"symderiv.derive.{_PACKAGES[kind.__name__]}")
                own = getattr(package, derivation.__name__, None)
                if not callable(own):
                    raise DerivationError(
                        f"{derivation.__name__} does not apply to a {kind.__name__}. It needs a "
                        "model whose states are listed one by one. "
                        + getattr(arguments[0], "advice", "")
                    )
                return own(*arguments, **options)
        return derivation(*arguments, **options)

    return cast(F, dispatch)
