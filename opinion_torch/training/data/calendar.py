"""The link between dates and the numbers that the equation uses for time."""

from dataclasses import dataclass
from datetime import datetime, timedelta

from ..._support.messages import InputError

DAYS_PER_UNIT = {"day": 1.0, "week": 7.0, "month": 365.25 / 12, "year": 365.25}


@dataclass(frozen=True)
class Calendar:
    """Time 0 is `origin`, and one unit of time is one `unit`: a day, week, month or year."""

    origin: datetime
    unit: str

    def __post_init__(self) -> None:
        if self.unit not in DAYS_PER_UNIT:
            raise InputError(f"time_unit must be one of {', '.join(DAYS_PER_UNIT)}, not {self.unit!r}.")

    def time(self, date: datetime) -> float:
        """The time of a date."""
        return (date - self.origin) / timedelta(days=DAYS_PER_UNIT[self.unit])

    def date(self, time: float) -> datetime:
        """The date of a time, to the second."""
        return self.origin + timedelta(seconds=round(time * DAYS_PER_UNIT[self.unit] * 86400))

    def label(self, time: float) -> str:
        """The date of a time in ISO form, without the hour where that is midnight."""
        return self.date(time).isoformat(sep=" ").removesuffix(" 00:00:00")
