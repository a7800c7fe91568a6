"""Run the benchmarks, one after another. Nothing else should be using the machine."""

import argparse
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

from edged.errors import EdgedError
from tools.bench import (
    deploying,
    embeddings,
    fleet,
    forwarding,
    functions,
    hedging,
    hub,
    jobs,
    models,
    nested,
    page,
    paper,
    placement,
    policies,
    release,
    scale,
    streams,
    tail,
)
from tools.bench.rounds import Plan
from tools.launching import reporting_steal


def report(plan: Plan) -> None:
    """Time and memory of `edged report` on ten million calls."""
    subprocess.run([sys.executable, "-m", "tools.bench.report"], check=True)


def sim(plan: Plan) -> None:
    """Calls a second in virtual time."""
    subprocess.run([sys.executable, "-m", "tools.bench.sim"], check=True)


def mobility(plan: Plan) -> None:
    """Time and memory of an hour of 1,000 moving clients in virtual time."""
    subprocess.run([sys.executable, "-m", "tools.bench.mobility"], check=True)


_ALL: list[Callable[[Plan], None]] = [
    *(forwarding.cost, forwarding.rate, forwarding.size, forwarding.processes, release.release),
    *(functions.functions, embeddings.embeddings, streams.streams),
    *(deploying.deploying, deploying.deploying_model, deploying.deploying_files),
    *(placement.placement, placement.placement_round),
    *(paper.dispatch_rate, paper.execution_error, fleet.footprint, fleet.join),
    *(nested.nested, nested.nested_chain, nested.nested_faces),
    *(jobs.jobs, jobs.jobs_beside_calls),
    *(models.model_tokens, models.model_conversations),
    *(page.page_paint, page.page_cost),
    *(hedging.hedging, hub.outbound, hub.large_hub),
    *(scale.scale_deploys, scale.scale_records),
    *(tail.tail, policies.policies_simulated, policies.policies_opencv, sim, mobility, report),
]
BENCHMARKS = {benchmark.__name__.replace("_", "-"): benchmark for benchmark in _ALL}


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m tools.bench",
        description=__doc__,
        epilog="\n".join(f"{name:19} {run.__doc__}" for name, run in BENCHMARKS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("names", nargs="*", metavar="BENCHMARK", help="default: all")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=float, default=1.0, help="of each turn")
    parser.add_argument("--out", type=Path, default=Path("out/bench"), help="for the figures")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(BENCHMARKS):
        parser.error(f"no benchmark is called {', '.join(sorted(unknown))}")
    print("Each figure is the median of the rounds, with the least and the greatest.")
    try:
        for name in arguments.names or BENCHMARKS:
            with reporting_steal():
                BENCHMARKS[name](Plan(arguments.rounds, arguments.seconds, arguments.out))
    except EdgedError as error:
        sys.exit(f"bench: {error}")


if __name__ == "__main__":
    main()
