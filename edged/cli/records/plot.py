"""`edged plot`: one picture of recorded calls."""

import argparse

from edged.analysis.figures import save
from edged.analysis.plots import PLOTS, compare_delays
from edged.cli.records.report import add_selection, summarise_selection
from edged.errors import EdgedError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("kind", choices=PLOTS)
    add_selection(parser)
    parser.add_argument("--compare", action="store_true", help="for delay: a curve for each DB")
    parser.add_argument("--out", metavar="FILE", help="a .png, .svg or .pdf (default: KIND.png)")


def run(arguments: argparse.Namespace) -> int:
    if not arguments.compare:
        figure = PLOTS[arguments.kind].draw(summarise_selection(arguments))
    elif arguments.kind == "delay":
        summaries = {path: summarise_selection(arguments, path) for path in arguments.databases}
        figure = compare_delays({path: each.total.calls for path, each in summaries.items()})
    else:
        raise EdgedError("--compare is for the plot of delay")
    if figure is None:
        raise EdgedError("these databases hold nothing for this plot")
    print(save(figure, arguments.out or f"{arguments.kind}.png"))
    return 0
