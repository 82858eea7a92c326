"""Ages and dates, as the cells of a study's tables give them."""

from __future__ import annotations

import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

DAY = 1 / 365.25  # years
AGE_CAP = 89  # BIDS has older people written down as this
_OLDEST = 125  # more is a code for "unknown", or another unit

_YEARS_IN = {
    name: years
    for names, years in (
        ("year years yr yrs y", 1),
        ("month months mo mos mon mth mths", 1 / 12),
        ("week weeks wk wks w", 7 * DAY),
        ("day days d", DAY),
        ("hour hours hr hrs h", DAY / 24),
        ("minute minutes min mins", DAY / 1440),
        ("second seconds sec secs s", DAY / 86_400),
    )
    for name in names.split()
}
_AGE = re.compile(
    r"(?P<over>>=?|≥)?\s*(?P<number>\d{1,12}([.,]\d+)?(e\+?\d\d?)?)\s*(?P<plus>\+)?\s*(?P<unit>[a-z]*)"
)


class Age(NamedTuple):
    years: float
    is_bound: bool = False  # the person is at least this old

    def __str__(self) -> str:
        return f"{round(self.years, 6):.10g}{'+' * self.is_bound}"


def years_in(units: str) -> float | None:
    """Return the length in years of the one unit of time that a text names.

    >>> years_in("Years old"), years_in("age in mo") * 12, years_in("m"), years_in("years and months")
    (1, 1.0, None, None)
    """
    words = re.findall("[a-z]+", units.lower().replace("(s)", ""))
    named = {_YEARS_IN[word] for word in words if word in _YEARS_IN}
    return named.pop() if len(named) == 1 else None


def parse_age(cell: str, unit: float = 1) -> Age | None:
    """``unit`` is in years, and holds unless the cell names its own.

    >>> print(parse_age("34,5"), parse_age(">89"), parse_age("18 months"), parse_age("20-25"))
    34.5 89+ 1.5 None
    """
    match = _AGE.fullmatch(cell.lower())
    if not match or (match["unit"] and match["unit"] not in _YEARS_IN):
        return None
    years = float(match["number"].replace(",", ".")) * _YEARS_IN.get(match["unit"], unit)
    return Age(round(years, 6), bool(match["over"] or match["plus"])) if years <= _OLDEST else None


def is_new_years_day(date: float) -> bool:
    return (datetime(1970, 1, 1) + timedelta(days=date / DAY, seconds=1)).timetuple().tm_yday == 1


def parse_date(cell: str) -> float | None:
    """Return years since 1970. The year has to come first: 02/03/2020 is either of two days.

    >>> parse_date("1971/01/01 06:00"), parse_date("02/03/2020")
    (1.0, None)
    """
    with suppress(ValueError, OverflowError):
        time = datetime.fromisoformat(re.sub(r"^(\d{4})[/.](\d\d)[/.]", r"\1-\2-", cell))
        return time.replace(tzinfo=time.tzinfo or UTC).timestamp() / (86_400 * 365.25)
    return None
