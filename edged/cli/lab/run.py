"""`edged run`: one scenario, once."""

import argparse
import itertools
import shlex
import sys
from contextlib import closing
from pathlib import Path

from edged.analysis import Group, summarise
from edged.lab import Experiment, Scenario, load_scenario
from edged.lab.backend import BACKENDS, VIRTUAL
from edged.lab.model import Replay
from edged.lab.overrides import parse_assignments
from edged.telemetry.database import open_for_reading

_MOST_HELD = 100_000  # Replayed calls, for which a full summary takes little memory.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("scenario", help="a file, or a name from `edged scenarios`")
    parser.add_argument("--backend", choices=BACKENDS, default=VIRTUAL, help="(default: sim)")
    parser.add_argument("--policy", help="in place of the scenario's")
    add_shared_arguments(parser)
    parser.add_argument("--out", type=Path, metavar="DIR", help="(default: a new one in results/)")
    parser.add_argument("--force", action="store_true", help="replace DIR/results.db")


def add_shared_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seed", type=int, metavar="N", help="in place of the file's")
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="change a key of the scenario, as in --set workloads.frames.rate=30; may be repeated",
    )


def add_output_arguments(
    parser: argparse.ArgumentParser, default: Path, out: str, force: str
) -> None:
    """For the commands that run several campaigns."""
    add = parser.add_argument
    add("--out", type=Path, default=default, metavar="DIR", help=f"{out} (default: {default})")
    add("--force", action="store_true", help=force)
    add("--jobs", type=int, metavar="N", help="processes (default: one a core)")


def overrides(arguments: argparse.Namespace, *keys: str) -> dict[str, object]:
    """Those of --set, and then the flags that stand for these keys."""
    given = {key: value for key in keys if (value := getattr(arguments, key)) is not None}
    return parse_assignments(arguments.set) | given


def run(arguments: argparse.Namespace) -> int:
    scenario = load_scenario(arguments.scenario, overrides(arguments, "seed", "policy"))
    experiment = Experiment(scenario, arguments.backend, lambda text: print(text, file=sys.stderr))
    numbered = (Path("results", f"{Path(arguments.scenario).stem}-{n}") for n in itertools.count(1))
    folder = arguments.out or next(each for each in numbered if not each.exists())
    path = experiment.run(folder, arguments.force)
    print(f"{scenario.name} on {arguments.backend}: policy {scenario.policy}, seed {scenario.seed}")
    replayed = sum(each.summary.calls for each in scenario.workloads if isinstance(each, Replay))
    (_print_summary if replayed <= _MOST_HELD else _print_from_disk)(scenario, path)
    print(f"More: edged report {shlex.quote(str(path))}")
    return 0


def _print_summary(scenario: Scenario, path: Path) -> None:
    summary = summarise(path, by="workload")
    print(f"{summary.duration:g} s after a warm-up of {summary.warm_up:g} s")
    for workload in scenario.workloads:
        label = f"{workload.name} (tagged)" if workload.tagged else workload.name
        print(f"  {label}: {_delays(summary.groups.get(workload.name))}")
    if summary.failures:
        print(f"  failed: {', '.join(f'{n} {code}' for code, n in summary.failures.items())}")
    if summary.total.calls.ok and len(summary.shares) <= 10:
        for name, share in summary.shares.items():
            load = f", load {summary.loads[name].mean:.0%}" if name in summary.loads else ""
            print(f"  {name}: {share:.0%} of the calls{load}")


def _print_from_disk(scenario: Scenario, path: Path) -> None:
    """SQLite sorts on disk, so that a trace of any length ends in the memory in which it ran."""
    print(f"{scenario.duration - scenario.warm_up:g} s after a warm-up of {scenario.warm_up:g} s")
    rows = "FROM calls WHERE workload = ? AND time >= ?"
    with closing(open_for_reading(path)) as connection:
        for workload in scenario.workloads:
            which = workload.name, scenario.warm_up
            counts = f"SELECT count(*), count(nullif(code != 'OK', 1)) {rows}"
            calls, ok = connection.execute(counts, which).fetchone()
            wanted = {f"p{percent}": (ok - 1) * percent // 100 for percent in (50, 90, 99)}
            ranks = set(wanted.values())
            delays = connection.execute(f"SELECT delay {rows} AND code = 'OK' ORDER BY 1", which)
            found = {rank: delay for rank, (delay,) in enumerate(delays) if rank in ranks}
            percentiles = {name: found[rank] for name, rank in wanted.items() if ok}
            print(f"  {workload.name}: {_line(calls, calls - ok, percentiles)}")


def _delays(group: Group | None) -> str:
    if group is None:
        return "no calls"
    jobs = group.jobs
    percentiles = {"p50": jobs.p50, "p90": jobs.p90, "p99": jobs.p99} if jobs.ok else {}
    return _line(group.calls.count, group.calls.failed, percentiles)


def _line(calls: int, failed: int, percentiles: dict[str, float]) -> str:
    delays = ", ".join(f"{name} {value * 1e3:.1f} ms" for name, value in percentiles.items())
    return f"{calls} calls, {failed} failed" + (f"; {delays}" if delays else "")
