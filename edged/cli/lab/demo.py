"""`edged demo`: a small deployment on this machine, from the first call to the report."""

import argparse
import os
import shlex
import subprocess
import sys
import tempfile
from contextlib import closing
from pathlib import Path
from typing import Any

import matplotlib

from edged import vision
from edged.analysis import plots, report, summarise
from edged.cli.call import detect
from edged.cli.call.detection import EYES_LAMBDA, FACE_LAMBDA
from edged.cli.flags import CONTROLLER_VARIABLE
from edged.client.settings import DISPATCHER_VARIABLE
from edged.errors import EdgedError
from edged.files.output import check_replaceable
from edged.lab import Experiment, Results, Scenario, load_scenario
from edged.lab.realtime.backend import RealTimeBackend
from edged.lab.realtime.ingress import CallIn
from edged.lab.results import FILE_NAME
from edged.lab.shipped import shipped
from edged.telemetry.database import open_for_reading
from edged.vision.faces import load_cropping

NAME = "demo"
PICTURE = "detections.png"
_PLOTS = ("delay.png", "load.png", "share.png", "estimates.png", "timeline.png", "topology.png")
# Both are in the public domain: NASA's of Eileen Collins, and the US Navy's of Grace Hopper.
_PHOTOGRAPHS = (
    Path(vision.__file__).with_name("astronaut.jpg"),
    Path(matplotlib.get_data_path(), "sample_data", "grace_hopper.jpg"),
)
_FILES = {
    "edged.toml": '[lambdas.shout]\nkind = "python"\ncallable = "mine:shout"\n',
    "mine.py": "def shout(data):\n    return data.upper()\n",
}
_EDGED = (sys.executable, "-m", "edged")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    what = "for the records, plots and picture (default: %(default)s)"
    parser.add_argument("--out", type=Path, default=Path("edged-demo"), metavar="DIR", help=what)


def run(arguments: argparse.Namespace) -> int:
    folder: Path = arguments.out
    _check_folder(folder)
    _show_a_deploy()
    photographs = [file for file in _PHOTOGRAPHS if file.exists()]
    scenario = _scenario(photographs)
    print(
        f"Starting a controller, {len(scenario.dispatchers)} dispatchers and"
        f" {len(scenario.computers)} unequal computers as twistd processes...",
        flush=True,
    )
    experiment = Experiment(scenario, "local")
    experiment.backend = _Demonstration(scenario, photographs[0], folder / PICTURE)
    database = experiment.run(folder, force=True)

    summary = summarise(database, by="lambda")
    print(f"\n{report.as_text(summary)}\n", flush=True)
    for file in [database, *plots.save_plots(summary, folder), folder / PICTURE]:
        print(f"Saved {file}")
    print(f"More: edged report {shlex.quote(str(database))} --by computer")
    if summary.failures:
        raise EdgedError(f"{summary.total.calls.failed} of the demo's calls failed")
    return 0


class _Demonstration(RealTimeBackend):
    """Runs `edged detect` against the deployment, as a user might, while it is under load."""

    def __init__(self, scenario: Scenario, photograph: Path, outlined: Path) -> None:
        self._duration = scenario.duration
        self._photograph = photograph
        self._outlined = outlined
        load_cropping()

    def started(self, call_in: CallIn, results: Results) -> None:
        print(f"Sending photographs and simulated load for {self._duration:g} s...")
        print(f"\n$ edged detect {self._photograph.name} --eyes", flush=True)
        parser = argparse.ArgumentParser()
        detect.add_arguments(parser)
        words = [
            *(str(self._photograph), "--eyes", f"--out={self._outlined}"),
            f"--dispatcher={next(iter(call_in.addresses.values()))}",
            f"--token-file={call_in.token_file}",
        ]
        detect.run(parser.parse_args(words))
        print(end="", flush=True)


def _scenario(photographs: list[Path]) -> Scenario:
    workload = {
        "nodes": ["east", "west"],
        "lambda": FACE_LAMBDA,
        "arrivals": "periodic",
        "rate": 0.75,
        "pictures": list(map(str, photographs)),
        "then": {"lambda": EYES_LAMBDA},
    }
    return load_scenario(shipped("scenario")[NAME], {"workloads.photographs": workload})


def _check_folder(folder: Path) -> None:
    """Only what an earlier demo left may be replaced."""
    for name in (*_PLOTS, PICTURE):
        check_replaceable(folder / name)
    database = folder / FILE_NAME
    if database.exists():
        with closing(open_for_reading(database)) as connection:
            names = connection.execute("SELECT value FROM run WHERE key = 'name'").fetchall()
        if names != [(NAME,)]:
            raise EdgedError(f"{database} is not from the demo; name another folder with --out")


def _show_a_deploy() -> None:
    """Takes a function from its folder to an answer, as a user would."""
    variables = {name: value for name, value in os.environ.items() if not name.startswith("EDGED_")}
    ports = [f"--{role}=127.0.0.1:0" for role in ("controller", "computer", "dispatcher", "http")]
    with tempfile.TemporaryDirectory(prefix="edged-") as folder:
        for name, text in _FILES.items():
            Path(folder, name).write_text(text)
        print("$ edged up", flush=True)
        how: dict[str, Any] = {"cwd": folder, "env": variables, "text": True}
        with subprocess.Popen([*_EDGED, "up", *ports], stdout=subprocess.PIPE, **how) as daemons:
            try:
                at = dict(line.split()[:2] for line in daemons.stdout or ())  # Until it is ready.
                if not at:
                    raise EdgedError("the demo's daemons did not start")
                variables[CONTROLLER_VARIABLE] = at["controller"]
                variables[DISPATCHER_VARIABLE] = at["dispatcher"]
                for words, data in (("deploy .", ""), ("call shout", "hello\n"), ("list", "")):
                    print(f"$ {data and f'echo {data.strip()} | '}edged {words}", flush=True)
                    if subprocess.run([*_EDGED, *words.split()], input=data, **how).returncode:
                        raise EdgedError(f"the demo's `edged {words}` failed")
            finally:
                daemons.terminate()
    print()
