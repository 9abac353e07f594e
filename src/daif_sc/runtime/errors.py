"""Errors in what the user gave, and the names by which the user knows the arguments."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

# Takes an argument's name, the value to suggest or `...`, and the modality that the value is for or None.
Spelling = Callable[[str, Any, str | None], str]

_spelling: ContextVar[Spelling | None] = ContextVar("daif_spelling", default=None)


class InputError(ValueError):
    """An argument, or the data in it, cannot be used. One of the wrong type is also a `TypeError`.

    Attributes
    ----------
    argument
        The name of the argument at fault, such as `"rank"` or `"query"`.
    """

    def __init__(self, message: str, argument: str | None = None) -> None:
        super().__init__(message)
        self.argument = argument


class InputTypeError(InputError, TypeError):
    """An argument, or the data in it, has the wrong type."""


@contextmanager
def blames(argument: str) -> Iterator[None]:
    """Give `argument` to the input errors that name none, since shared code does not know what its data is called."""
    try:
        yield
    except InputError as error:
        error.argument = error.argument or argument
        raise


def spell(argument: str, value: Any = ..., modality: str | None = None) -> str:
    """An argument for a message, with a value to suggest: as in Python, unless another spelling is in force."""
    if (spelling := _spelling.get()) is not None:
        return spelling(argument, value, modality)
    if value is ...:
        return f"`{argument}`"
    return f"`{argument}={value if modality is None else {modality: value}!r}`"


def either(*, python: str, shell: str) -> str:
    """Advice that differs between the library and the command."""
    return python if _spelling.get() is None else shell


@contextmanager
def spelled_as(spelling: Spelling) -> Iterator[None]:
    token = _spelling.set(spelling)
    try:
        yield
    finally:
        _spelling.reset(token)
