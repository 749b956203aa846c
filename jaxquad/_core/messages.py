"""Errors and warnings that carry the options which resolve them.

A message is text in Python's spelling, so any exception or warning can hold one. It also
keeps its options apart from its words, and the command line spells those as flags.
"""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple


class Option(NamedTuple):
    name: str
    value: object = None  # None if the message only names the option

    def __str__(self) -> str:
        return self.name if self.value is None else f"{self.name}={self.value!r}"


class Message(str):
    """Join it to other text with `+`. An f-string would keep only its words."""

    parts: tuple[str | Option, ...]

    def __new__(cls, *parts: str | Option) -> "Message":
        message = super().__new__(cls, "".join(map(str, parts)))
        message.parts = parts
        return message

    @classmethod
    def of(cls, error: Exception) -> "Message":
        return cls(*_parts(error))

    def renamed(self, name: Callable[[str], str]) -> "Message":
        """The same, for a source whose options have other names."""
        parts = (
            p if isinstance(p, str) else Option(name(p.name), p.value)
            for p in self.parts
        )
        return Message(*parts)

    def __add__(self, other: str) -> "Message":
        return Message(*self.parts, *_parts(other))

    def __radd__(self, other: str) -> "Message":
        return Message(other, *self.parts)

    def __reduce__(self) -> tuple:
        """Pickle as plain text, which opens without this package."""
        return str, (str(self),)


def option(name: str, value: object = None) -> Message:
    """Mention an option, with the value to give it if there is one."""
    return Message(Option(name, value))


def joined(separator: str, texts: Iterable[str]) -> Message:
    parts = [part for text in texts for part in (separator, *_parts(text))]
    return Message(*parts[1:])


def options_of(message: str | Exception) -> list[Option]:
    return [part for part in _parts(message) if isinstance(part, Option)]


def spelled(message: str | Exception, spell: Callable[[Option], str]) -> str:
    """The text, with each option as another front end writes it."""
    parts = _parts(message)
    return "".join(spell(p) if isinstance(p, Option) else p for p in parts)


@contextlib.contextmanager
def blaming(source: str) -> Iterator[None]:
    """Begin the message of any `ValueError` with the file or option that caused it."""
    try:
        yield
    except ValueError as error:
        raise ValueError(Message(f"{source}: ", *_parts(error))) from None


def _parts(message: str | Exception) -> tuple[str | Option, ...]:
    text = (
        message.args[0] if isinstance(message, Exception) and message.args else message
    )
    return text.parts if isinstance(text, Message) else (str(message),)
