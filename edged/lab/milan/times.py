"""Parses the timestamps of the Milan traces."""

import re
from collections.abc import Hashable
from datetime import datetime
from typing import NamedTuple
from zoneinfo import ZoneInfo

from edged.errors import EdgedError
from edged.files.numerals import parse_number, readings
from edged.lab.milan.city import SLOT_MINUTES

_CLOCK = re.compile(r"(?:(.*?)[ T])?(\d\d?):(\d\d)(?::(\d\d))?\s*([ap]m)?", re.IGNORECASE)
_ROUNDED = re.compile(r"\d[.,]?\d{0,7}e\+?\d+", re.IGNORECASE)
_UNIX_SECONDS = (1e9, 1e10)


class Moment(NamedTuple):
    day: Hashable  # Only tells one day from another.
    slot: int
    zoned: bool  # If not, the time was taken to be Rome's.


def parse_moment(text: str) -> Moment:
    """Unix seconds or milliseconds, an ISO 8601 time, or a time of day after any date."""
    if readings(text):
        return _in_rome(text, datetime.fromtimestamp(_unix_seconds(text), ZoneInfo("UTC")))
    try:
        time = datetime.fromisoformat(text)
    except ValueError:
        return _by_the_clock(text)
    if time.tzinfo:
        return _in_rome(text, time)
    return Moment(time.date(), _slot(text, time.hour, time.minute, time.second), False)


def _unix_seconds(text: str) -> float:
    if _ROUNDED.fullmatch(text):
        raise EdgedError(f"a spreadsheet has rounded the time to {text}; use the original file")
    number = parse_number(text)
    for seconds in (number, number / 1000):
        if _UNIX_SECONDS[0] <= seconds < _UNIX_SECONDS[1]:
            return seconds
    raise EdgedError(f"{text!r} is not a Unix time in seconds or milliseconds")


def _in_rome(text: str, time: datetime) -> Moment:
    local = time.astimezone(ZoneInfo("Europe/Rome"))
    # The hour that repeats when summer time ends must not be added to itself.
    day = (local.date(), "again") if local.fold else local.date()
    return Moment(day, _slot(text, local.hour, local.minute, local.second), True)


def _by_the_clock(text: str) -> Moment:
    # Whether 01/11/2013 is in January or November makes no difference to the slot.
    match = _CLOCK.fullmatch(text)
    if not match:
        raise EdgedError(f"{text[:40]!r} is not a time such as 1383260400000 or 2013-11-01 18:30")
    hour = int(match[2])
    if match[5]:
        hour = hour % 12 + (12 if match[5].lower() == "pm" else 0)
    return Moment(match[1], _slot(text, hour, int(match[3]), int(match[4] or 0)), False)


def _slot(text: str, hour: int, minute: int, second: int) -> int:
    if hour > 23 or minute > 59 or minute % SLOT_MINUTES or second:
        raise EdgedError(f"{text!r} is not the start of a ten-minute slot")
    return (60 * hour + minute) // SLOT_MINUTES
