"""Reads a file of positions, and works out its columns and whether they are degrees or metres."""

import itertools
import re
import unicodedata
from array import array
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from edged.errors import EdgedError
from edged.files.settings import Section, suggestion
from edged.files.tabular import Row, read_rows
from edged.lab.mobility.plane import Array
from edged.lab.mobility.sumo import Fix, FloatingCarData, is_xml
from edged.lab.traces.base import column_key
from edged.lab.traces.table import HEADER_ROWS
from edged.lab.traces.times import UNITS, time_reader, unit_in_name, unit_of_epoch

KEYS = ("file", "columns", "units")
MAX_POSITIONS = 5_000_000

_SITES = ("site", "station", "basestation", "bs", "cell", "node")
_CLIENTS = ("client", "vehicle", "user", "device", "ue", "person", "taxi", "car", "node", "trip")
_Names = dict[str, list[str]]
# The usual names of each column, the likeliest first, as `_key` writes them.
_NAMES = {
    "time": ["timestamp", "datetime", "time", "t", "timesteptime", "timestep", "seconds", "date"],
    "longitude": ["longitude", "lon", "lng", "long"],
    "latitude": ["latitude", "lat"],
    "x": ["x", "vehiclex", "posx", "easting"],
    "y": ["y", "vehicley", "posy", "northing"],
    "label": ["label", "name"],
}
_UNIT = re.compile(r"[\s_(\[]+(m|met(er|re)s|deg|degrees|°|[num]?s|utc)[)\]]?$", re.IGNORECASE)
_OTHER_LENGTH = re.compile(r"[xy][\s_(\[]+(km|ft|mi|cm)[)\]]?", re.IGNORECASE)


@dataclass
class Positions:
    """The rows of a file. Each array has an item for each row."""

    file: Path
    in_degrees: bool | None  # None if the file does not say.
    timed: bool = True
    begin: float | None = None  # When the recording began, if the file says.
    names: list[str] = field(default_factory=list)
    labels: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    lines: Array = field(init=False)
    owners: Array = field(init=False)  # Indexes of `names`.
    times: Array = field(init=False)
    points: Array = field(init=False)  # Longitude and latitude, or x and y.

    def fill(self, fixes: Iterator[Fix]) -> None:
        values = array("d")
        numbers: dict[str, int] = {}
        for line, name, time, x, y in itertools.islice(fixes, MAX_POSITIONS):
            values.extend((line, numbers.setdefault(name, len(numbers)), time, x, y))
        if next(fixes, None):
            raise EdgedError(f"{self.file} has over {MAX_POSITIONS:,} positions; thin it out")
        if not values:
            raise EdgedError(f"{self.file} holds no positions")
        table = np.frombuffer(values).reshape(-1, 5)
        self.names, self.times, self.points = list(numbers), table[:, 2], table[:, 3:]
        self.lines, self.owners = table[:, :2].astype(int).T

    def error(self, row: int | np.intp, message: str) -> EdgedError:
        return EdgedError(f"{self.file}, line {self.lines[row]}: {message}")


def read_positions(section: Section, sites_in_degrees: bool | None = None) -> Positions:
    """Of a trace among sites whose units are known, or else of the sites themselves."""
    file, units = section.file_path("file"), section.section("units").allow("position", "time")
    if is_xml(file):
        section.refuse("SUMO's output has no columns", "columns")
        data = FloatingCarData(file)
        found = Positions(file, None)
        found.fill(data.fixes())
        found.begin, found.in_degrees = data.begin, data.in_degrees or None
    else:
        of_sites = sites_in_degrees is None
        owners = _SITES if of_sites else _CLIENTS
        usual = _NAMES | {"id": [*(f"{owner}id" for owner in owners), "id", *owners, "name"]}
        del usual["time" if of_sites else "label"]
        found = _read_table(file, section.section("columns").allow(*usual), units, usual)
    if "position" in units:
        found.in_degrees = units.choice("position", ("degrees", "metres", "meters")) == "degrees"
    sizes = np.abs(found.points).max(axis=0)
    if found.in_degrees is None:
        could_be_degrees = sizes.max() <= 180
        if could_be_degrees and not sites_in_degrees and _is_fine_grained(found.points):
            raise EdgedError(
                f"{file}: x and y may be degrees or metres;"
                ' set units.position to "degrees" or "metres"'
            )
        found.in_degrees = bool(could_be_degrees and sites_in_degrees)
        found.notes.append(f"x and y taken to be {'degrees' if found.in_degrees else 'metres'}")
    _check_range(found)
    return found


def _is_fine_grained(points: Array) -> bool:
    """As metres, they would all be within arm's reach, and given to under a centimetre."""
    return bool(np.ptp(points, axis=0).max() < 2 and (points.round(2) != points).any())


def _check_range(found: Positions) -> None:
    outside = (np.abs(found.points) > ((360, 90) if found.in_degrees else 1e8)).any(axis=1)
    if not outside.any():
        return
    x, y = found.points[row := outside.argmax()]
    if not found.in_degrees:
        raise found.error(row, f"x {x:g} and y {y:g} are too large to be metres on Earth")
    if abs(x) <= 90 and abs(y) <= 360:
        raise found.error(row, f"a latitude cannot be {y:g}; are latitude and longitude swapped?")
    raise found.error(
        row,
        f"longitude {x:g} and latitude {y:g} are not degrees;"
        ' if they are metres, set units.position = "metres"',
    )


def _read_table(file: Path, named: Section, units: Section, usual: _Names) -> Positions:
    rows = read_rows(file)
    header, columns = _header(file, list(itertools.islice(rows, HEADER_ROWS)), named, usual)
    in_degrees = {"longitude", "latitude"} <= columns.keys() and "x" not in named
    x, y = (columns[role] for role in (("longitude", "latitude") if in_degrees else "xy"))
    who, when, label = columns.get("id"), columns.get("time"), columns.get("label")
    found = Positions(file, in_degrees or None, timed=when is not None)

    def body() -> Iterator[Row]:
        for row in read_rows(file):
            below = header is None or (row.line > header.line and row.cells != header.cells)
            # SUMO's xml2csv writes a row with only a time for each step without vehicles.
            if below and (row.text(x) or row.text(y) or (who is not None and row.text(who))):
                yield row

    unit, stated, first = None, None, next(body(), None)
    if when is not None and first and first.is_number(when):
        stated = units.choice("time", UNITS, None) or (header and unit_in_name(header.text(when)))
        unit = stated or unit_of_epoch(first.number(when))
        found.notes += [] if stated or unit == "s" else [f"times taken to be in {unit}"]
    time_of = (lambda row: 0.0) if when is None else time_reader(when, unit)

    def fixes() -> Iterator[Fix]:
        for number, row in enumerate(body(), start=1):
            name = _id(row, who) if who is not None else "1" if found.timed else str(number)
            if label is not None and row.text(label):
                found.labels[name] = row.text(label)
            yield row.line, name, time_of(row), row.number(x), row.number(y)

    found.fill(fixes())
    if unit and not stated and 30_000 < found.times[0] < 60_000 and 0 < np.ptp(found.times) < 2:
        raise EdgedError(
            f"{file}: its times may be a spreadsheet's numbers of days; save them as dates,"
            ' or set units.time = "s"'
        )
    if who is None:
        found.notes.append(
            f"no column of ids, so {'one path' if found.timed else 'one for each row'}"
        )
    return found


def _id(row: Row, column: int) -> str:
    name = unicodedata.normalize("NFC", row.text(column))
    if name.casefold() in ("", "total"):
        raise row.error("it has no id; remove any row of units or totals")
    # A column of whole numbers gains decimals on its way through pandas.
    return name[:-2] if name.endswith(".0") and name[:-2].isdecimal() else name


def _header(
    file: Path, rows: list[Row], named: Section, usual: _Names
) -> tuple[Row | None, dict[str, int]]:
    """The header, if there is one, and the column of each role, counted from 0."""
    if not rows:
        raise EdgedError(f"{file} holds no positions")
    numbered = {
        role: named.integer(role, minimum=1) - 1
        for role in named
        if not isinstance(named.table[role], str)
    }
    by_name = {role: named.text(role) for role in named if role not in numbered}
    wanted = usual | {role: [_key(name)] for role, name in by_name.items()}
    for row in rows:
        keys = [_key(cell) for cell in row.cells]
        present = {role: [name for name in wanted[role] if name in keys] for role in wanted}
        columns = {role: keys.index(names[0]) for role, names in present.items() if names}
        columns |= numbered
        pairs = {"longitude", "latitude"}, {"x", "y"}
        pair = next((pair for pair in pairs if pair <= columns.keys()), None)
        if pair and by_name.keys() <= columns.keys():
            for role in columns.keys() - numbered.keys():
                if keys.count(keys[columns[role]]) > 1:
                    raise row.error(f"two columns could be the {role}; set columns.{role} to one")
            return None if row.is_number(columns[min(pair)]) else row, columns
    likely = max(rows, key=lambda row: len(row.cells)).cells[:30]
    for role, name in by_name.items():
        if _key(name) not in map(_key, likely):
            raise named.error(f"{file} has no column {name!r}; {suggestion(name, likely)}", role)
    if other := next(filter(_OTHER_LENGTH.fullmatch, likely), None):
        raise EdgedError(f"{file}: convert {other!r} to metres or degrees")
    raise EdgedError(
        f"{file}: found no columns latitude and longitude, nor x and y; give their names or"
        " numbers, as in columns = { id = 1, time = 2, longitude = 3, latitude = 4 }"
    )


def _key(name: str) -> str:
    return column_key(_UNIT.sub("", name.lstrip("# ")))
