"""Reads a link's bandwidth, delay and length, whatever their names and units in a file."""

import contextlib
import difflib
import functools
import math
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from edged.errors import EdgedError
from edged.files import units
from edged.files.numerals import parse_number
from edged.files.settings import Section, as_text

LEAST_BANDWIDTH = 1000

# For each measure, its names in order of preference.
NAMES = {
    "bandwidth": ("bandwidth", "linkspeedraw", "capacity", "bw"),
    "delay": ("delay", "latency"),
    "length": ("dist", "distance"),
}
_PARSERS: dict[str, Callable[[object], float]] = {
    "bandwidth": units.rate,
    "delay": units.duration,
    "length": units.length,
}
_MEASURES = {name: measure for measure, names in NAMES.items() for name in names}
_CUSTOMARY = {"bandwidth": "b/s", "linkspeedraw": "b/s", "delay": "s", "dist": "km"}
_NAME_AND_UNIT = re.compile(r"([a-z]+)(?:[\s_(\[-]+([^\s)\]]+)[)\]]?)?")


@functools.lru_cache(maxsize=1024)
def measure_of(attribute: str) -> tuple[str, str | None] | None:
    """The known name within an attribute such as `latency_ms`, and any unit that it states."""
    match = _NAME_AND_UNIT.fullmatch(attribute.strip().lower())
    if match is None or match[1] not in _MEASURES:
        return None
    try:
        _PARSERS[_MEASURES[match[1]]](f"1 {match[2] or ''}")
    except EdgedError:
        return None
    return match[1], match[2]


class Measures:
    """Reads the links of one file. `warnings` are kept by topic."""

    def __init__(self, file: Path, links: Sequence[Mapping[str, Any]], given: Section) -> None:
        self.warnings: dict[str, str] = {}
        self._file = file
        given = Section({k.lower(): v for k, v in given.table.items()}, given.file, given.path)
        given.allow(*_MEASURES)
        self._units = {name: given.get(name, functools.partial(_unit, name)) for name in given}
        bare: dict[str, list[float]] = {}
        for attributes in links:
            for name, (value, unit) in _known(attributes).items():
                if unit is None and isinstance(value, float) and 0 < value < math.inf:
                    bare.setdefault(name, []).append(value)
        for name, values in bare.items():
            if name not in self._units:
                self._units[name] = self._guess(name, values)

    def read(self, measure: str, attributes: Mapping[str, Any], place: str) -> float | None:
        """In bits a second, seconds or kilometres."""
        known = _known(attributes)
        for name in (name for name in NAMES[measure] if name in known):
            value, unit = known[name]
            try:
                amount = _PARSERS[measure](value)
            except EdgedError as error:
                if name == measure:
                    raise EdgedError(f"{self._file}: {place}: {name}: {error}") from None
                # A file may use the other names for something else.
                self.warnings.setdefault(
                    f"unread {name}",
                    f"{self._file.name}: ignored {name} at {place}, and wherever"
                    f" else it cannot be read: {error}",
                )
                continue
            if isinstance(value, float) and value:
                amount = _PARSERS[measure](f"{value:.15e} {unit or self._units[name]}")
            # Collections write 0 for a speed that is not known.
            if name == measure or measure != "bandwidth" or amount >= LEAST_BANDWIDTH:
                return amount
        self._refuse_lookalikes(measure, attributes)
        return None

    def _guess(self, name: str, values: list[float]) -> str:
        likely = {
            "bandwidth": "b/s" if min(values) >= 1e5 else "Mb/s",
            "delay": "s" if max(values) < 0.1 else "ms",
            "length": "km",
        }[_MEASURES[name]]
        unit = _CUSTOMARY.get(name, likely)
        if name not in _CUSTOMARY or (unit != likely and name != "linkspeedraw"):
            self.warnings[name] = (
                f"{self._file.name}: the unit of {name} is ambiguous, and {max(values):g} was taken"
                f" as {max(values):g} {unit}; settle it with topology.units.{name}, as in"
                f' units = {{ {name} = "{likely}" }}'
            )
        return unit

    def _refuse_lookalikes(self, measure: str, attributes: Mapping[str, Any]) -> None:
        others = tuple(key.lower() for key in attributes if not measure_of(key))
        if measure != "length" and (alike := _lookalikes(measure, others)):
            raise EdgedError(
                f"{self._file}: a link has {alike[0]!r}; name that {measure!r}, with units in its"
                " values"
            )


@functools.lru_cache(maxsize=256)
def _lookalikes(wanted: str, keys: tuple[str, ...]) -> list[str]:
    close = difflib.get_close_matches(wanted, keys, cutoff=0.75)
    return [key for key in keys if wanted in key] or close


def _unit(name: str, value: object) -> str:
    _PARSERS[_MEASURES[name]](f"1 {as_text(value)}")
    return as_text(value)


def _known(attributes: Mapping[str, Any]) -> dict[str, tuple[object, str | None]]:
    """By name: the value, as a float if it is a bare number, and the unit in its name."""
    known = {}
    for attribute, value in attributes.items():
        if (found := measure_of(attribute)) and value not in (None, ""):
            known[found[0]] = as_float(value), found[1]
    return known


def as_float(value: object) -> object:
    """A number, whether the file has it as one or as text. Anything else is left as it is."""
    if isinstance(value, str):
        with contextlib.suppress(EdgedError):
            return parse_number(value)
    return float(value) if type(value) is int and abs(value) < 1e300 else value
