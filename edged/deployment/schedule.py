"""Reads a lambda's `schedule`, `timezone` and `every`, and works out when it is next due."""

from datetime import datetime
from typing import NamedTuple

from edged.calls import quoted
from edged.errors import EdgedError
from edged.files.settings import Section, as_text

KEYS = ("schedule", "timezone", "every")
_NICKNAMES = {
    "@hourly": "0 * * * *",
    "@daily": "0 0 * * *",
    "@midnight": "0 0 * * *",
    "@weekly": "0 0 * * 0",
    "@monthly": "0 0 1 * *",
    "@yearly": "0 0 1 1 *",
    "@annually": "0 0 1 1 *",
}


class Schedule(NamedTuple):
    cron: str = ""
    timezone: str = ""
    every: float = 0.0

    def __str__(self) -> str:
        return f"every {self.every:g} s" if self.every else f"{self.cron} {self.timezone}"

    def next_due(self, last: float, now: float) -> float:
        """The first due time after `now`. A period keeps in step with the `last` one."""
        if self.every:
            return now + self.every - (now - last) % self.every
        from zoneinfo import ZoneInfo

        from cronsim import CronSim, CronSimError

        start = datetime.fromtimestamp(now, ZoneInfo(self.timezone))
        try:
            # In an hour that is repeated, a time that is ahead on the clock may have had its run.
            return next(
                t for due in CronSim(_fields(self.cron), start) if (t := due.timestamp()) > now
            )
        except CronSimError as error:
            raise EdgedError(f"{quoted(self.cron)} is not valid: {str(error).lower()}") from None
        except StopIteration:
            raise EdgedError(f"{quoted(self.cron)} is never due") from None


def split_schedule(table: Section) -> tuple[Schedule | None, Section]:
    """A lambda's schedule, and the rest of its table."""
    rest = Section({k: v for k, v in table.table.items() if k not in KEYS}, table.file, table.path)
    if "schedule" not in table:
        table.refuse("it applies only to `schedule`", "timezone")
        every = table.duration("every", None, minimum=1, maximum=1e9)
        return Schedule(every=every) if every else None, rest
    table.refuse("a lambda has either `schedule` or `every`", "every")
    return Schedule(table.get("schedule", _as_cron), table.get("timezone", _as_zone, "UTC")), rest


def _fields(cron: str) -> str:
    fields = _NICKNAMES.get(cron.lower(), cron).split()
    if len(fields) != 5 or len(cron) > 1000:
        form = "minute, hour, day, month and weekday, or one of @hourly, @daily and the like"
        raise EdgedError(f"{quoted(cron)} is not valid: write five fields for the {form}")
    # cronsim runs a skipped or repeated time once only if neither of these begins with a star.
    if fields[1] != "*":
        fields[:2] = fields[0].replace("*", "0-59"), fields[1].replace("*", "0-23")
    return " ".join(fields)


def _as_cron(value: object) -> str:
    cron = " ".join(as_text(value).split())
    Schedule(cron, "UTC").next_due(0.0, 0.0)
    return cron


def _as_zone(value: object) -> str:
    from zoneinfo import ZoneInfo

    try:
        return ZoneInfo(as_text(value)).key
    except (LookupError, ValueError, OSError):
        raise EdgedError(
            f'{quoted(str(value))} is not a time zone, such as "Europe/Rome"'
        ) from None
