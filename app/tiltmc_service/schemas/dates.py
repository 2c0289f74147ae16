"""From calendar dates to year fractions."""

from collections.abc import Callable
from datetime import date
from typing import NamedTuple

from tiltmc_service.problems import invalid


def _thirty_360(start: date, end: date) -> float:
    """The bond basis: a 31st starts as the 30th, and ends as the 30th when the start is a 30th or 31st."""
    first = min(start.day, 30)
    last = min(end.day, 30) if first == 30 else end.day
    return (360 * (end.year - start.year) + 30 * (end.month - start.month) + last - first) / 360


DAY_COUNTS: dict[str, Callable[[date, date], float]] = {
    "ACT/365F": lambda start, end: (end - start).days / 365,
    "ACT/360": lambda start, end: (end - start).days / 360,
    "30/360": _thirty_360,
}

# What to do about a date in the past, by the field that holds it.
_REMEDIES = {
    "expiry": "the trade has expired; check both dates",
    "dividends": "today's spot already reflects that dividend; remove it",
    "monitoring": "list only the dates still to come, and give a lookback's history in running_extreme",
    "observations": "list only the dates still to come, and give an autocallable's history in missed_coupons",
    "start": "start at the first period that has not fixed yet",
}


class Calendar(NamedTuple):
    """A request's valuation date and day count."""

    valuation_date: date | None = None
    day_count: str = "ACT/365F"

    def is_past(self, time: float | date) -> bool:
        return isinstance(time, date) and self.valuation_date is not None and time < self.valuation_date

    def years(self, day: date, field: str) -> float:
        if self.valuation_date is None:
            raise invalid(field, f"the date {day} needs a valuation_date in the request; add one, or give years")
        if day < self.valuation_date:
            remedy = next((text for name, text in _REMEDIES.items() if f".{name}" in field), "remove or correct it")
            raise invalid(field, f"{day} is before the valuation_date {self.valuation_date}: {remedy}")
        return DAY_COUNTS[self.day_count](self.valuation_date, day)
