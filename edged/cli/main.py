"""Finds the subcommand, and turns its faults into one line.

A subcommand is a module with `add_arguments(parser)` and `run(arguments) -> int`.
Only the one in use is imported, so that `edged call` does not wait for matplotlib.
"""

import argparse
import importlib
import io
import os
import sys
from collections.abc import Sequence

from edged import __version__
from edged.errors import EdgedError

# By the folder of their modules: a title, and what each command does.
GROUPS = {
    "fleet": (
        "Run and inspect a fleet",
        {
            "up": "start edged on this machine",
            "down": "stop what `edged up` or `edged join` started",
            "invite": "print a code with which another machine joins a hub",
            "join": "make this machine a computer of a hub's fleet",
            "login": "let the commands on this machine administer a hub's fleet",
            "machines": "list, drain, resume or remove machines",
            "ca": "print the certificate of the fleet's authority",
            "backup": "save a hub's state in a file",
            "service": "keep edged running across reboots, under systemd",
            "status": "show who is up, what they offer and how busy they are",
            "reload": "have a computer read its file again, and tell the outcome",
        },
    ),
    "deploy": (
        "Deploy functions",
        {
            "ui": "open the fleet's web page",
            "deploy": "send a folder's lambdas to the computers",
            "list": "show the deployed lambdas, their versions and where each is warm",
            "logs": "show what a deployed lambda has printed",
            "rollback": "go back to a lambda's earlier version",
            "remove": "stop serving a deployed lambda",
            "keys": "create, list and revoke the keys with which applications call",
            "secrets": "set, list and remove the secrets that deployed lambdas name",
        },
    ),
    "call": (
        "Call functions",
        {
            "call": "call a lambda once",
            "jobs": "list, show, cancel and retry jobs, and get their results",
            "detect": "find faces, and eyes, in a picture",
            "load": "send a stream of calls and measure their delay",
        },
    ),
    "records": (
        "Read the records",
        {
            "calls": "list the latest, slowest or failed calls",
            "report": "summarise recorded calls, or a campaign",
            "plot": "draw one picture of recorded calls",
            "queries": "list, print or run the example SQL queries",
            "explain": "show where one call's time went",
            "factorial": "analyse a 2^k r design",
        },
    ),
    "lab": (
        "Run experiments",
        {
            "demo": "run a small deployment on this machine and report on it",
            "scenarios": "list the shipped scenarios, or copy one out",
            "run": "run a scenario in virtual time, on loopback or on Mininet",
            "campaign": "run a scenario many times, with varied settings",
            "reproduce": "run the paper's experiments and draw their figures",
            "suite": "compare a policy with the baselines and an oracle on fixed scenarios",
        },
    ),
}


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # Names may not fit the locale.
    parser = argparse.ArgumentParser(
        prog="edged",
        description="Serverless computing for edge networks.",
        epilog=_overview(),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"edged {__version__}")
    subparsers = parser.add_subparsers(metavar="COMMAND", required=True, help="one of those below")
    try:
        for folder, (_, commands) in GROUPS.items():
            for name, summary in commands.items():
                subparser = subparsers.add_parser(name, description=summary)
                if words[:1] == [name]:
                    module = importlib.import_module(f"edged.cli.{folder}.{name}")
                    module.add_arguments(subparser)
                    subparser.set_defaults(run_command=module.run)
        arguments = parser.parse_args(words)
        status: int = arguments.run_command(arguments)
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader, such as `head`, has had enough. Python would flush again on the way out.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except EdgedError as error:
        return _fail(str(error))
    except ModuleNotFoundError as error:
        advice = "a small install leaves it out; `pip install .` in the checkout adds all the rest"
        return _fail(f"{words[0]} needs the module {error.name}: {advice}")
    except OSError as error:
        return _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error))
    except KeyboardInterrupt:
        print("edged: interrupted", file=sys.stderr)
        return 130
    return status


def _overview() -> str:
    lines = []
    for title, commands in GROUPS.values():
        lines += [f"{title}:", *(f"  {name:11}{text}" for name, text in commands.items()), ""]
    lines.append("`edged COMMAND --help` lists a command's options.")
    lines.append("The daemons are twistd plugins: see `twistd edged-dispatcher --help`.")
    return "\n".join(lines)


def _fail(message: str) -> int:
    print(f"edged: {' '.join(message.splitlines())}", file=sys.stderr)
    return 1
