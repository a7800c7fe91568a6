"""`edged campaign`: a scenario, many times."""

import argparse
import shlex
import sys
from pathlib import Path

from edged.analysis.study import read_study
from edged.analysis.study_tables import tables
from edged.cli.lab.run import add_shared_arguments, overrides
from edged.lab.backend import BACKENDS
from edged.lab.campaign import load_campaign, run_campaign

_MOST_ROWS = 40


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("campaign", help="a file, a name from `edged scenarios --campaigns`, or a scenario")
    add("--backend", choices=BACKENDS, help="in place of the file's")
    add("--replications", type=int, metavar="N", help="in place of the file's")
    add_shared_arguments(parser)
    add("--out", type=Path, metavar="DIR", help="to write or resume (default: results/CAMPAIGN)")
    add("--force", action="store_true", help="discard the runs in DIR")
    add("--keep-databases", action="store_const", const=True, help="as DIR/runs/RUN/results.db")
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--jobs", type=int, metavar="N", help="processes (default: one a core)")
    where.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler")


def run(arguments: argparse.Namespace) -> int:
    changes = overrides(arguments, "backend", "replications", "seed", "keep_databases")
    campaign = load_campaign(arguments.campaign, changes)
    folder = arguments.out or Path("results", Path(arguments.campaign).stem)
    results = run_campaign(
        campaign,
        folder,
        jobs=arguments.jobs,
        scheduler=arguments.scheduler,
        force=arguments.force,
        progress=True,
    )
    for warning in results.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    print(f"{campaign.size} runs in {folder / 'results.csv'}")
    if not campaign.factorial or campaign.size // campaign.replications <= _MOST_ROWS:
        for table in tables(read_study(folder)).values():
            print(f"\n{table}")
    if campaign.factorial:
        print(f"\nEffects: edged factorial {shlex.quote(str(folder))} --metric p90_all")
    print(f"\nFigures: edged report {shlex.quote(str(folder))}")
    return 0
