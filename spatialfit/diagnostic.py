"""A warning as a value. docs/diagnostics.md lists every code, with its cause and its remedy."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Diagnostic:
    """Something that a user should know of, though the work went on.

    Attributes:
        code: A name for the kind of trouble, such as "at-bound". It stays the same in every
            release, so programs can test it.
        message: What was found, and where. It has no capital to start it and no full stop.
        remedy: What to do about it, in whole sentences; empty if there is nothing to do.
    """

    code: str
    message: str
    remedy: str = ""

    def __str__(self) -> str:
        """The message and the remedy as one warning."""
        return f"{self.message}. {self.remedy}" if self.remedy else self.message


def from_plugin(warning: Diagnostic | str) -> Diagnostic:
    """A backend's warning as a value. One from another package may be plain text."""
    return warning if isinstance(warning, Diagnostic) else Diagnostic("plugin", str(warning))
