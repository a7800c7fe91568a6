"""`edged reproduce`: the paper's experiments, with their tables and figures."""

import argparse
import sys
from pathlib import Path

from edged.analysis.figures import save_all
from edged.cli.lab.run import add_output_arguments
from edged.errors import EdgedError
from edged.files.export import save_tables
from edged.files.output import Table, folder_for, printable
from edged.files.settings import suggestion
from edged.lab.backend import VIRTUAL
from edged.lab.paper import times
from edged.lab.paper.studies import ON_MININET, plan

_TIMES = "times"
_EXPERIMENTS = {
    "limits": "1. Resource limitations",
    "clique": "2. Four unequal computers and roaming clients",
    "sensitivity": "3. Sensitivity analysis",
    "milan": "4. Milan",
}
_NUMBERED = {str(number): name for number, name in enumerate(_EXPERIMENTS, start=1)}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "experiments",
        nargs="*",
        metavar="EXPERIMENT",
        help=f"{', '.join(_EXPERIMENTS)} (or 1 to 4), or {_TIMES} for the paper's tables of"
        " response times (default: all)",
    )
    add("--quick", action="store_true", help="fewer and shorter runs")
    add("--milan", type=Path, metavar="FILE", help="a trace (default: a synthetic city)")
    add("--drops", type=int, metavar="N", help="for milan (default: 100)")
    add(
        "--backend",
        choices=(VIRTUAL, "mininet"),
        default=VIRTUAL,
        help="mininet makes a few short runs, and uses real OpenCV for clique",
    )
    out = Path("results", "paper")
    add_output_arguments(parser, out, "to write or resume", "discard these experiments' runs")


def run(arguments: argparse.Namespace) -> int:
    names = _chosen(arguments)
    folder_for("the results", arguments.out)
    if arguments.milan:
        print(f"Reading {printable(str(arguments.milan))}", file=sys.stderr)
    # All are planned first, so that a bad trace is refused before minutes of runs.
    how = arguments.out, arguments.quick, arguments.backend, arguments.milan, arguments.drops
    studies = {name: plan(name, *how) for name in names if name != _TIMES}
    if _TIMES in names:
        tables = times.tables()
        print(*tables, "", sep="\n\n", end="", flush=True)
        for file in _save(tables, arguments.out / _TIMES):
            print(f"Wrote {printable(str(file))}")
    for name, study in studies.items():
        remark = " (--quick: too few runs to judge the paper by)" if arguments.quick else ""
        print(f"== {_EXPERIMENTS[name]}{remark}\n", flush=True)
        findings = study.run(arguments.jobs, arguments.force, progress=True)
        for warning in findings.warnings:
            print(f"warning: {warning}", file=sys.stderr)
        print(*findings.tables, "", sep="\n\n", end="", flush=True)
        written = [*_save(findings.tables, study.folder), *save_all(findings.figures, study.folder)]
        for file in [study.folder / "results.csv", *written]:
            print(f"Wrote {printable(str(file))}")
        print(flush=True)
    return 0


def _save(tables: list[Table], folder: Path) -> list[Path]:
    filled = enumerate((table for table in tables if table.rows), start=1)
    return save_tables({f"table-{number}": table for number, table in filled}, folder)


def _chosen(arguments: argparse.Namespace) -> list[str]:
    known = [_TIMES, *_EXPERIMENTS]
    possible = known if arguments.backend == VIRTUAL else list(ON_MININET)
    names = list(dict.fromkeys(_NUMBERED.get(word, word) for word in arguments.experiments))
    for name in names:
        if name not in known:
            raise EdgedError(f"there is no experiment {name!r}; {suggestion(name, known)}")
        if name not in possible:
            raise EdgedError(f"{name} runs on sim alone; on Mininet, choose {', '.join(possible)}")
    if arguments.quick and arguments.backend != VIRTUAL:
        raise EdgedError("--quick is for sim; the runs on Mininet are short already")
    if (arguments.milan or arguments.drops) and names and "milan" not in names:
        raise EdgedError("--milan and --drops are for the experiment milan, which was not chosen")
    if arguments.drops is not None and arguments.drops < 1:
        raise EdgedError(f"--drops must be at least 1, not {arguments.drops}")
    return names or possible
