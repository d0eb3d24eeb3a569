"""Warnings and notes as data: a text with a code, a severity and the names that it concerns."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any, Literal, Self

from ionchan.base.errors import IonchanWarning

Severity = Literal["note", "warning"]


class Notice(str):
    """A warning or a note. It is a string, its own text, so it prints and compares as one.

    Attributes
    ----------
    code : str
        What kind of notice it is, such as ``"at-bound"``. Match on this: the text may change.
    severity : {"warning", "note"}
        A warning says that a result may mislead. A note says what was done or assumed.
    concerns : tuple of str
        The parameters, states, records or stretches of a trace that it is about.
    """

    code: str
    severity: Severity
    concerns: tuple[str, ...]

    def __new__(
        cls,
        text: str,
        code: str = "other",
        severity: Severity = "warning",
        concerns: Iterable[object] = (),
    ) -> Self:
        notice = super().__new__(cls, text)
        notice.code, notice.severity, notice.concerns = code, severity, tuple(map(str, concerns))
        return notice

    def about(self, place: object) -> "Notice":
        """The same notice, with a place put before its text and its concerns.

        Parameters
        ----------
        place : str
            Such as ``"record 2"``.
        """
        return Notice(f"{place}: {self}", self.code, self.severity, (place, *self.concerns))

    def as_json(self) -> dict[str, Any]:
        """A dictionary with the keys ``code``, ``severity``, ``concerns`` and ``text``."""
        return {
            "code": self.code,
            "severity": self.severity,
            "concerns": list(self.concerns),
            "text": str(self),
        }


def warning(code: str, text: str, *concerns: object) -> Notice:
    """A notice that a result may mislead."""
    return Notice(text, code, "warning", concerns)


def note(code: str, text: str, *concerns: object) -> Notice:
    """A notice of what was done or assumed."""
    return Notice(text, code, "note", concerns)


def warn(*notices: str) -> None:
    """Issue each as an `IonchanWarning`, at the line that made the public call."""
    for notice in notices:
        warnings.warn(IonchanWarning(notice), stacklevel=3)


def as_notice(text: str, severity: Severity = "warning") -> Notice:
    """``text`` itself if it is a notice. A plain string, as older files hold, is coded "other"."""
    return text if isinstance(text, Notice) else Notice(text, severity=severity)


def notices_json(warnings: Iterable[str] = (), notes: Iterable[str] = ()) -> list[dict[str, Any]]:
    """The ``notices`` list of a JSON output."""
    found = [*map(as_notice, warnings), *(as_notice(text, "note") for text in notes)]
    return [notice.as_json() for notice in found]


def restored(
    texts: Iterable[str], stored: Iterable[Mapping[str, Any]], severity: Severity = "warning"
) -> tuple[Notice, ...]:
    """A stored list of strings as notices, given the ``notices`` list that was stored with it."""
    known = {entry["text"]: Notice(**entry) for entry in stored}
    return tuple(known.get(text) or as_notice(text, severity) for text in texts)
