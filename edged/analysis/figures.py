"""Creates, styles, labels and saves the figures of all plots.

A picture is as wide as one column of a paper, and nothing in it is told apart by colour alone.
"""

import io
import textwrap
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from edged.errors import EdgedError
from edged.files.output import MARK, folder_for, printable, write_file
from edged.files.text import StrPath

COLUMN = 3.4  # Inches.
FORMATS = ("png", "pdf")
_LONGEST_LABEL = 32
_LETTERS_A_LINE = 52
_METADATA: dict[str, dict[str, str | None]] = {
    "png": {"Software": MARK},
    "svg": {"Creator": MARK, "Date": None},
    "pdf": {"Creator": MARK, "CreationDate": None},
}
# Okabe and Ito's colours, which the colour-blind can tell apart.
_COLOURS = ("#0072b2", "#e69f00", "#000000", "#009e73", "#56b4e9", "#d55e00", "#cc79a7")
_DASHES = ("-", "--", ":", "-.")
_MARKERS = "os^vDxP<>*"
_BARS = (
    *(("#0b4f7c", ""), ("#f3c060", "////"), ("#ffffff", ""), ("#3fb597", "xxxx")),
    *(("#b5def5", "...."), ("#d55e00", "\\\\\\\\"), ("#e8c5d8", "----")),
)
_STYLE: dict[Any, Any] = {
    "font.size": 8,
    "axes.titlesize": 8,
    "figure.titlesize": 8,
    "legend.fontsize": 7,
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "legend.frameon": False,
    "legend.columnspacing": 1.2,
    "legend.handlelength": 2.6,
    "legend.handletextpad": 0.5,
    "lines.linewidth": 1.1,
    "lines.markersize": 3.5,
    "axes.linewidth": 0.6,
    "grid.linewidth": 0.5,
    "hatch.linewidth": 0.5,
    "pdf.fonttype": 42,  # TrueType. Publishers refuse the default, Type 3.
    "svg.fonttype": "none",
    "svg.hashsalt": MARK,
    "text.usetex": False,
}
# Decorates a function that draws: the settings are ours while it runs, and only then.
styled = matplotlib.rc_context(_STYLE)


def new_figure(
    panels: int = 1, height: float = 2.4, across: bool = False
) -> tuple[Figure, list[Axes]]:
    """Panels above one another, each of `height`. There is no pyplot here, and so no display."""
    rows, columns = (1, panels) if across else (panels, 1)
    figure = Figure(figsize=(COLUMN, rows * height), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False).flat)
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(color="0.9")
        panel.set_axisbelow(True)
    return figure, axes


def line_style(index: int) -> dict[str, Any]:
    """Of the series with this number."""
    return {
        "color": _COLOURS[index % len(_COLOURS)],
        "linestyle": _DASHES[index % len(_DASHES)],
        "marker": _MARKERS[index % len(_MARKERS)],
        "markerfacecolor": "white" if index % 2 else _COLOURS[index % len(_COLOURS)],
        "markeredgewidth": 0.8,
    }


def curve_style(index: int) -> dict[str, Any]:
    """For a line of many points: a few markers, out of step with those of the other lines."""
    return line_style(index) | {"markevery": (0.02 + index * 0.047 % 0.16, 0.16)}


def bar_style(index: int) -> dict[str, Any]:
    colour, hatch = _BARS[index % len(_BARS)]
    return {"color": colour, "hatch": hatch, "edgecolor": "black", "linewidth": 0.5}


def add_legend(figure: Figure, title: str | None = None) -> None:
    """Of the first panel, below the figure, which grows to hold it."""
    handles, labels = figure.axes[0].get_legend_handles_labels()
    if labels:
        columns = max(1, min(len(labels), 56 // (max(map(len, labels)) + 7)))
        rows = -(-len(labels) // columns)
        figure.set_figheight(figure.get_figheight() + 0.15 * (rows + bool(title)))
        columns = -(-len(labels) // rows)
        figure.legend(handles, labels, loc="outside lower center", ncols=columns, title=title)


def add_title(figure: Figure, text: str) -> None:
    figure.suptitle(textwrap.fill(text, _LETTERS_A_LINE))


def label(name: str) -> str:
    """A user's name as a short label that matplotlib will not read as mathematics."""
    text = printable(name)
    if len(text) > _LONGEST_LABEL:
        half = _LONGEST_LABEL // 2
        text = f"{text[: half - 1]}\N{HORIZONTAL ELLIPSIS}{text[-half:]}"
    # A legend leaves out labels that begin with an underscore.
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def plain_log_ticks(axis: Axis) -> None:
    """Mark a logarithmic axis with 20 and 50 in place of powers of ten."""
    low, high = axis.get_view_interval()
    steps = [1] if high > 400 * low else [1, 2, 5] if high > 6 * low else range(1, 10)
    axis.set_major_locator(LogLocator(subs=list(steps)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


@styled
def render(figure: Figure, form: str) -> bytes:
    content = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure.savefig(content, format=form, dpi=300, metadata=_METADATA[form])
    return content.getvalue()


def save(figure: Figure, path: StrPath) -> Path:
    form = Path(path).suffix.lower().lstrip(".")
    if form not in _METADATA:
        raise EdgedError(f"{path}: a picture's name must end in .png, .svg or .pdf")
    return write_file(path, render(figure, form))


def save_all(
    figures: Mapping[str, Figure], folder: StrPath, formats: Sequence[str] = FORMATS
) -> list[Path]:
    """Save each as FOLDER/NAME.FORMAT."""
    into = folder_for("the plots", folder)
    return [save(figures[name], into / f"{name}.{form}") for name in figures for form in formats]
