"""`edged suite`: a policy against the baselines and the oracle, on fixed or generated scenarios."""

import argparse
import sys
from pathlib import Path

from tqdm import tqdm

from edged.cli.lab.run import add_output_arguments
from edged.errors import EdgedError
from edged.files.settings import suggestion
from edged.lab.policy import ORACLE
from edged.lab.suite.cases import FIRST_SEED, Case, cases
from edged.lab.suite.generated import HELD_OUT_SEEDS, generate
from edged.lab.suite.tables import BASELINES, Found, generated_tables, tables
from edged.policies import DEFAULT_POLICY, load_policy


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    usual = " (default: %(default)s)"
    add("scenarios", nargs="*", metavar="SCENARIO", help=f"{', '.join(cases())} (default: all)")
    add("--policy", default=DEFAULT_POLICY, help=f"a name or my_module:MyPolicy{usual}")
    add(
        "--generated",
        type=int,
        nargs="?",
        const=len(HELD_OUT_SEEDS),
        metavar="N",
        help="in their place, N scenarios drawn from the seeds (default: %(const)s), once each",
    )
    add("--seed", type=int, default=FIRST_SEED, help=f"the first seed{usual}")
    add("--replications", type=int, default=10, metavar="N", help=f"seeds{usual}")
    kept = "where the baselines' runs are kept for the next time"
    add_output_arguments(parser, Path("results", "suite"), kept, "run the baselines afresh too")


def run(arguments: argparse.Namespace) -> int:
    policy = arguments.policy
    if arguments.replications < 1 or arguments.seed < 0:
        raise EdgedError("--replications must be at least 1, and --seed at least 0")
    if policy != ORACLE:
        load_policy(policy, {})
    if arguments.generated is None:
        print(*tables(_run(_fixed(arguments), arguments), policy), sep="\n\n")
        return 0
    if arguments.scenarios or arguments.generated < 1:
        raise EdgedError("--generated takes a count of at least 1, and no scenarios")
    drawn = [generate(arguments.seed + number) for number in range(arguments.generated)]
    runs = {each["name"]: (Case(each), range(each["seed"], each["seed"] + 1)) for each in drawn}
    descriptions = {each["name"]: each["description"] for each in drawn}
    print(*generated_tables(_run(runs, arguments), policy, descriptions), sep="\n\n")
    return 0


def _fixed(arguments: argparse.Namespace) -> dict[str, tuple[Case, range]]:
    known = cases()
    for name in arguments.scenarios:
        if name not in known:
            raise EdgedError(f"the suite has no scenario {name!r}; {suggestion(name, known)}")
    seeds = range(arguments.seed, arguments.seed + arguments.replications)
    return {name: (known[name], seeds) for name in arguments.scenarios or known}


def _run(runs: dict[str, tuple[Case, range]], arguments: argparse.Namespace) -> Found:
    kept = (*BASELINES, ORACLE)
    shown = tqdm(runs.items(), unit="scenario", mininterval=0.2 if sys.stderr.isatty() else 10)
    # The policy under test always runs afresh, since its code may have changed.
    return {
        name: {
            each: case.run(
                each,
                seeds,
                arguments.out / name / (each if each in kept else "tested"),
                arguments.jobs,
                force=arguments.force or each not in kept,
            )
            for each in dict.fromkeys([arguments.policy, *kept])
        }
        for name, (case, seeds) in shown
    }
