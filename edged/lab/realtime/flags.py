"""Turns a scenario's settings into flags for the daemons."""

from collections.abc import Iterator

from edged.lab.model import Replay, Scenario, Sizes
from edged.lab.policy import policy_options
from edged.net.wire.framing import DEFAULT_MAX_FRAME

_ENVELOPE = 4096


def option_texts(scenario: Scenario) -> dict[str, str]:
    return {key: _as_text(value) for key, value in policy_options(scenario).items()}


def dispatcher_flags(scenario: Scenario, node: str) -> Iterator[str]:
    yield f"--policy={scenario.policy}"
    for key, text in option_texts(scenario).items():
        yield f"--policy-option={key}={text}"
    for computer in scenario.computers:
        yield f"--hops={computer}={scenario.topology.hops(node, computer)}"


def max_frame(scenario: Scenario) -> int:
    """The daemons' default, unless the scenario's inputs need more."""
    inputs = [0]
    for workload in scenario.workloads:
        if isinstance(workload, Replay):
            inputs += workload.summary.largest, workload.size
        else:
            for sizes in workload.sizes, (workload.then and workload.then.sizes) or Sizes():
                inputs += *sizes.choices, *sizes.span
    for workflow in scenario.workflows.values():
        inputs += (max(task.size, task.output) for task in workflow.tasks)
    return max(DEFAULT_MAX_FRAME, max(inputs) + _ENVELOPE)


def _as_text(value: object) -> str:
    if isinstance(value, dict):
        value = [f"{key}={item}" for key, item in value.items()]
    return ",".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
