"""Loads a policy by its built-in name, an entry point's name or `module:Class`."""

from collections.abc import Callable, Mapping
from functools import partial

from edged.calls import quoted
from edged.errors import EdgedError
from edged.files.output import printable
from edged.files.settings import errors_at, suggestion
from edged.policies.base import Host, Policy
from edged.policies.options import read_options
from edged.system import plugins

DEFAULT_POLICY = "queue-aware"
ENTRY_POINT_GROUP = "edged.policies"
BUILT_IN = {
    "est": "edged.policies.est:Est",
    "probe": "edged.policies.probe:Probe",
    "rpi": "edged.policies.rpi:RelativePerformance",
    "rr": "edged.policies.rr:RoundRobin",
    "legacy": "edged.policies.simple:Legacy",
    "random": "edged.policies.simple:RandomChoice",
    "least-outstanding": "edged.policies.simple:LeastOutstanding",
    "peak-ewma": "edged.policies.peak_ewma:PeakEwma",
    "sed": "edged.policies.simple:ShortestExpectedDelay",
    "c3": "edged.policies.c3:C3",
    "prequal": "edged.policies.prequal:Prequal",
    "queue-aware": "edged.policies.queue_aware.policy:QueueAware",
}
POLICY_NAMES = tuple(BUILT_IN)


def load_policy(spec: str, options: Mapping[str, object]) -> Callable[[Host], Policy]:
    """What makes the policy with a built-in name, an entry point's name or `module:Class`.

    An option's value is text from a command line or a TOML value. Any fault in the name or the
    options raises EdgedError here, and not when the policy is made.
    """
    target = spec if ":" in spec else BUILT_IN.get(spec) or _entry_point(spec)
    with errors_at(f"policy {printable(spec)}"):
        policy = plugins.subclass(plugins.load(target), Policy, "edged.policies.Policy")
        if policy.choose is Policy.choose:
            raise EdgedError("it must define the method choose")
        arguments = read_options(policy, options)
        policy.check_options(arguments)
    return partial(policy, **arguments)


def _entry_point(name: str) -> str:
    from importlib.metadata import entry_points  # Slow to import, and seldom needed.

    installed = {
        point.name: f"{point.module}:{point.attr}"
        for point in entry_points(group=ENTRY_POINT_GROUP)
    }
    if name not in installed:
        hint = suggestion(name, [*BUILT_IN, *installed, "module:Class"])
        raise EdgedError(f"unknown policy {quoted(name)}; {hint}")
    return installed[name]
