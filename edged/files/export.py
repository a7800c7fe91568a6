"""Exports tables as CSV and as LaTeX."""

import re
from collections.abc import Mapping
from pathlib import Path

from edged.errors import EdgedError
from edged.files.output import (
    MARK,
    Table,
    csv_text,
    folder_for,
    printable,
    spreadsheet_text,
    write_file,
)
from edged.files.text import StrPath

_NUMBER = re.compile(r"[+-]?(\d{1,3}(,\d{3})+|\d+)(\.\d+)?(e[+-]?\d+)?%?|-inf")
_LATEX = {
    **{mark: f"\\{mark}" for mark in "#$%&_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # After a line break, these two would be read as its options.
    "*": "{*}",
    "+-": r"$\pm$",
    "\N{EN DASH}": "--",
}
_SPECIAL = re.compile("|".join(map(re.escape, _LATEX)))


def as_csv(table: Table) -> str:
    rows = table.exact or [table.header, *table.rows]
    return csv_text(map(_csv_cell, row) for row in rows)


def _csv_cell(cell: str) -> str:
    if _NUMBER.fullmatch(cell := cell.strip()):
        return cell.replace(",", "")
    return "" if cell == "-" else spreadsheet_text(cell)


def as_latex(table: Table) -> str:
    """A `tabular` that needs no package, to be put in a float of the user's own."""
    header, *rows = (
        " & ".join(map(_latex_cell, row)) + r" \\" for row in (table.header, *table.rows)
    )
    begin = rf"\begin{{tabular}}{{l{'r' * (len(table.header) - 1)}}}"
    lines = [begin, r"\hline", header, r"\hline", *rows, r"\hline", r"\end{tabular}"]
    return "\n".join([f"% {printable(table.title)}", f"% {MARK}", *lines, ""])


def _latex_cell(cell: str) -> str:
    if cell.strip() == "inf":
        return r"$\infty$"
    text = _SPECIAL.sub(lambda match: _LATEX[match[0]], printable(cell.strip()))
    return re.sub(r"(?<![\w-])-(?=\d)", "$-$", text)


def save_tables(tables: Mapping[str, Table], folder: StrPath) -> list[Path]:
    """Save each as FOLDER/NAME.tex and FOLDER/NAME.csv."""
    into, written = folder_for("the tables", folder), []
    for name, table in tables.items():
        latex, plain = into / f"{name}.tex", into / f"{name}.csv"
        # CSV has no room for our mark, so its twin vouches for it.
        if plain.exists() and not latex.exists():
            raise EdgedError(f"{plain} exists and edged did not make it: remove it or name another")
        written += [write_file(latex, as_latex(table).encode()), plain]
        plain.write_text(as_csv(table), encoding="utf-8")
    return written
