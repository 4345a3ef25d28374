"""Dates in a model's text, such as "2024-02-01". A date is a number of days since 1970."""

from __future__ import annotations

import re
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from spatialfit.language import expressions as e

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


@dataclass(frozen=True, eq=False)
class Date(e.Number):
    """A quoted date that is compared or subtracted."""


def days_of(moment: datetime) -> float:
    """The days since 1970. A time with a zone is converted to UTC, and one without is left so."""
    return (moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH) / timedelta(days=1)


def iso_days(text: str) -> float | None:
    """The days of an ISO 8601 date, which may have a time; None for any other text."""
    try:
        is_dated = re.match(r"[0-9]{4}-[0-9]{2}-[0-9]{2}", text)
        return days_of(datetime.fromisoformat(text)) if is_dated else None
    except ValueError:
        return None


def iso_text(days: float) -> str:
    """The inverse of `iso_days`."""
    return f"{_EPOCH + timedelta(days):%Y-%m-%d %H:%M:%S}".removesuffix(" 00:00:00")


def as_date(expr: e.Expr) -> e.Expr:
    """A `Date` in place of a text that spells one; any other expression as it is."""
    days = iso_days(expr.value) if isinstance(expr, e.Text) else None
    return expr if days is None else Date(days, span=expr.span)
