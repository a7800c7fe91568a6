"""The flags of twistd edged-dispatcher."""

from typing import Any, ClassVar

from twisted.python import usage

from edged.daemon.options import (
    CallbackOptions,
    DaemonOptions,
    Rows,
    count,
    place_parameters,
    seconds,
)
from edged.errors import EdgedError
from edged.files import units
from edged.policies import DEFAULT_POLICY, POLICY_NAMES
from edged.system.geography import parse_location

_EST_FLAGS = {
    "latency-window": "est: latency samples kept for each computer (100).",
    "processing-window": "est: processing times kept for each bucket (100).",
    "latency-lifetime": "est: when latency samples are forgotten (10s).",
    "processing-lifetime": "est: when processing times are forgotten (10s).",
    "size-step": "est: width of a size bucket.",
    "sizes": "est: the buckets' sizes, separated by commas.",
}


class Options(CallbackOptions):
    role = "dispatcher"
    longdesc = f"Forwards each call to a computer. Policies: {', '.join(POLICY_NAMES)}."
    parsers: ClassVar = DaemonOptions.parsers | {
        "timeout": seconds,
        "patience": seconds,
        "location": parse_location,
        "attempts": count,
        "max-calls": count,
        "processes": count,
        "phantoms": count,
        "job-size": units.size,
        "job-retention": seconds,
        "job-attempts": count,
    }
    optParameters: ClassVar[Rows] = [
        *place_parameters(role, 6475),
        ["controller", None, None, "Address of the controller."],
        ["table", None, None, "File for the controller's last table. [default: beside --db]"],
        ["location", None, None, "LATITUDE,LONGITUDE, by which devices are sent here."],
        ["policy", None, DEFAULT_POLICY, "A policy's name, or module:Class."],
        ["timeout", None, "30s", "Deadline of a call that brings none."],
        ["patience", None, "1.5s", "Silence after which a computer is taken for dead."],
        ["attempts", None, "3", "Most times that one call may be run."],
        ["max-calls", None, "10000", "Most calls in flight."],
        ["processes", None, "1", "Processes that share the port."],
        ["jobs", None, None, "SQLite file for the jobs. [default: beside --db]"],
        ["job-size", None, "4GB", "Size of that file from which new jobs are refused."],
        ["job-retention", None, "7d", "How long a job stays once it has ended."],
        ["job-attempts", None, "5", "Failures after which a job is not run again."],
        ["phantoms", None, None, "For benchmarks: answer lambda 'phantom' as so many computers."],
        *([flag, None, None, text] for flag, text in _EST_FLAGS.items()),
    ]

    def __init__(self) -> None:
        usage.Options.__init__(self)
        self.computers: list[str] = []
        self.hops: dict[str, int] = {}
        self.policy_options: dict[str, Any] = {}

    def opt_computer(self, address: str) -> None:
        """Address of a computer to use without a controller. Repeat it for each."""
        if address not in self.computers:
            self.computers.append(address)

    def opt_policy_option(self, setting: str) -> None:
        """KEY=VALUE for the policy. Repeat it for each."""
        key, equals, value = setting.partition("=")
        if not equals:
            raise EdgedError(f"--policy-option: write KEY=VALUE, not {setting!r}")
        self.policy_options[key.replace("-", "_")] = value

    def opt_hops(self, setting: str) -> None:
        """NAME=N: distance to a computer, for policy legacy. Repeat it for each."""
        name, _, hops = setting.rpartition("=")
        if not (name and hops.isascii() and hops.isdigit()):
            raise EdgedError(f"--hops: write NAME=N, not {setting!r}")
        self.hops[name] = int(hops)

    def postOptions(self) -> None:
        super().postOptions()
        for flag in _EST_FLAGS:
            if self[flag] is not None:
                self.policy_options[flag.replace("-", "_")] = self[flag]
