"""What goes wrong with a user's inputs: errors that stop a run, and notices that do not."""

from __future__ import annotations

import difflib
import textwrap
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass


class InputError(Exception):
    """The recipe or an input is at fault. The message says where, what, and how to mend it."""

    def __init__(self, what: str, fix: str = "", where: str = "") -> None:
        super().__init__(what, fix, where)
        self.what, self.fix, self.where = what, fix, where

    def __str__(self) -> str:
        body = "\n".join(filter(None, (self.what, self.fix)))
        return f"{self.where}:\n{textwrap.indent(body, '  ')}" if self.where else body

    def within(self, place: str) -> InputError:
        """The same error, placed in a recipe entry: `rain.tif` becomes `recipe.toml, inputs.x (rain.tif)`."""
        if not place or self.where.startswith(place):
            return self
        return InputError(self.what, self.fix, f"{place} ({self.where})" if self.where else place)


class ManyInputErrors(InputError):
    """Several problems at once, so that the user mends them in one go."""

    def __init__(self, errors: list[InputError]) -> None:
        super().__init__("\n\n".join(map(str, errors)))
        self.errors = errors
        self.args = (errors,)

    def within(self, place: str) -> InputError:
        return ManyInputErrors([error.within(place) for error in self.errors])


@contextmanager
def located(place: str) -> Iterator[None]:
    """Say where the errors raised inside this block come from."""
    try:
        yield
    except InputError as error:
        raise error.within(place) from None


class Problems:
    """Collects the errors of independent steps, to raise them together."""

    def __init__(self) -> None:
        self.errors: list[InputError] = []

    def add(self, error: InputError) -> None:
        for one in error.errors if isinstance(error, ManyInputErrors) else [error]:
            if str(one) not in map(str, self.errors):
                self.errors.append(one)

    @contextmanager
    def at(self, place: str = "") -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self.add(error.within(place))

    def raise_any(self) -> None:
        if self.errors:
            raise self.errors[0] if len(self.errors) == 1 else ManyInputErrors(self.errors)


def nearest(name: str, known: Iterable[str]) -> str:
    """The sentence that follows an unknown name."""
    names = sorted(known)
    if close := difflib.get_close_matches(name.lower(), names, n=1):
        return f"Did you mean {close[0]}?"
    return f"Choose from: {', '.join(names)}." if 0 < len(names) <= 25 else ""


def listing(names: Iterable[object], most: int = 12) -> str:
    """Names for a message in either language, cut short where they are many."""
    texts = [str(name) for name in names]
    return ", ".join(texts[:most]) + (f" … (+{len(texts) - most:,})" if len(texts) > most else "")


@dataclass(frozen=True)
class Notice:
    """Something that a reader of the account must know, in both of its languages."""

    en: str
    zh: str


class InputWarning(UserWarning):
    """A notice given outside a run, where no manifest records it."""


_collected: ContextVar[list[Notice] | None] = ContextVar("notices", default=None)


def notify(en: str, zh: str) -> None:
    """Give a notice. Call this while planning or summing up: tiles run where nothing collects."""
    notices = _collected.get()
    if notices is None:
        warnings.warn(en, InputWarning, stacklevel=2)
    elif Notice(en, zh) not in notices:
        notices.append(Notice(en, zh))


def warn_of(notices: Iterable[str]) -> None:
    """For a public function: each warning points at the line of the script that called it."""
    for notice in notices:
        warnings.warn(notice, InputWarning, stacklevel=3)


@contextmanager
def collecting_notices() -> Iterator[list[Notice]]:
    notices: list[Notice] = []
    token = _collected.set(notices)
    try:
        yield notices
    finally:
        _collected.reset(token)
