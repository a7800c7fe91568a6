"""Reads the form of the Milan traces that has a row for each cell and a column for each slot."""

from collections.abc import Iterator

from edged.errors import EdgedError
from edged.files.tabular import read_rows
from edged.files.text import StrPath
from edged.lab.milan.traces import cell_id, is_wide

# The form names no time. The one sample that we know declines as an evening does.
ASSUMED_START = "18:00"


def read_wide(path: StrPath) -> Iterator[tuple[int, list[float | None]]]:
    """Each cell and its activity in consecutive slots, None where it is not given."""
    rows = read_rows(path)
    header = next(filter(is_wide, rows), None)
    if header is None:
        raise EdgedError(f"{path}: expected a header such as square_id,slot0,slot1")
    for row in rows:
        if len(row.cells) > len(header.cells):
            raise row.error(f"{len(row.cells)} fields under {len(header.cells)} headings")
        columns = range(1, len(header.cells))
        yield cell_id(row, 0), [row.number(n) if row.text(n) else None for n in columns]
