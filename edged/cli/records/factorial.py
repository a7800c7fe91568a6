"""`edged factorial`: which factors of a 2^k r design matter, and how much."""

import argparse
import dataclasses
import math
import sys

import numpy as np

from edged.analysis.design import read_design
from edged.analysis.factorial import Analysis, Design, Effect, analyse
from edged.errors import EdgedError
from edged.files.export import save_tables
from edged.files.output import Table, printable, to_json

_MOST_EFFECTS = 15


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "file",
        metavar="FILE",
        help="a campaign's folder or results.csv, or a CSV file of two-level factors and a metric",
    )
    add("--metric", metavar="COLUMN", required=True, help="the response")
    add(
        "--factors",
        metavar="A,B",
        help="the factors' columns (default: the campaign's, or else all the other columns)",
    )
    add("--confidence", type=float, default=0.95, help="of the intervals (default: 0.95)")
    add("--log", action="store_true", help="analyse log10 of the metric, for effects that multiply")
    add("--json", action="store_true", help="print JSON, with every effect")
    add("--plots", metavar="DIR", help="draw effects, residuals and a Q-Q plot")
    add("--tables", metavar="DIR", help="write the tables, as CSV and LaTeX")


def run(arguments: argparse.Namespace) -> int:
    factors = [name.strip() for name in arguments.factors.split(",")] if arguments.factors else None
    design = read_design(arguments.file, arguments.metric, factors)
    if arguments.log:
        if (least := design.responses.min()) <= 0:
            raise EdgedError(f"--log needs values above zero, and one {design.metric} is {least:g}")
        design = Design(f"log10({design.metric})", design.factors, np.log10(design.responses))
    analysis = analyse(design, arguments.confidence)
    tables = _tables(analysis)
    heading = f"{design.metric} in a 2^{len(design.factors)} x {analysis.replications} design"
    text = "\n\n".join([printable(heading), *map(str, tables.values())])
    print(_as_json(analysis) if arguments.json else text, flush=True)
    written = save_tables(tables, arguments.tables) if arguments.tables else []
    if arguments.plots:
        from edged.analysis.factorial_plots import factorial_plots
        from edged.analysis.figures import save_all

        written += save_all(factorial_plots(analysis), arguments.plots)
    for file in written:
        print(f"Wrote {file}", file=sys.stderr)
    return 0


def _as_json(analysis: Analysis) -> str:
    factors = analysis.design.factors
    return to_json(
        {
            "effects": {name: dataclasses.asdict(each) for name, each in analysis.effects.items()},
            "unexplained": analysis.unexplained,
            "metric": analysis.design.metric,
            "confidence": analysis.confidence,
            "replications": analysis.replications,
            "factors": {name: {"low": low, "high": high} for name, (low, high) in factors.items()},
        }
    )


def _tables(analysis: Analysis) -> dict[str, Table]:
    design = analysis.design
    mean, *effects = analysis.effects.items()
    effects.sort(key=lambda item: -abs(item[1].effect))
    rows = [_row(name, effect) for name, effect in [mean, *effects[:_MOST_EFFECTS]]]
    if rest := effects[_MOST_EFFECTS:]:
        share = sum(effect.share for _, effect in rest)
        rows.append([f"{len(rest):,} smaller effects", "", "", "", _share(share), ""])
    if analysis.replications > 1:
        rows.append(["unexplained", "", "", "", _share(analysis.unexplained), ""])
        title = f"Effects, with {100 * analysis.confidence:g}% intervals"
    else:
        title = "Effects; intervals and the unexplained share need two runs of each combination"
    levels = [[name, *pair] for name, pair in design.factors.items()]
    return {
        "levels": Table("Levels", ["factor", "low", "high"], levels),
        "effects": Table(title, ["", "effect", "low", "high", "variation", "significant"], rows),
    }


def _row(name: str, effect: Effect) -> list[str]:
    if math.isnan(effect.low):
        return [name, f"{effect.effect:.5g}", "-", "-", _share(effect.share), "-"]
    figures = [f"{value:.5g}" for value in (effect.effect, effect.low, effect.high)]
    return [name, *figures, _share(effect.share), "yes" if effect.significant else "no"]


def _share(share: float) -> str:
    return "" if math.isnan(share) else f"{share:.2%}"
