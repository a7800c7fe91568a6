"""Loads the policy and the placement scheme that a scenario names."""

from collections.abc import Callable, Mapping
from statistics import fmean

from edged.computer.config import SimulatedLambda
from edged.lab.model import Scenario, Workload
from edged.placement.loading import load_scheme
from edged.placement.scheme import Scheme
from edged.policies import Host, Policy, load_policy
from edged.system.plugins import modules_from

ORACLE = "oracle"


def policy_maker(scenario: Scenario) -> Callable[[Host], Policy]:
    with modules_from(scenario.folder):
        return load_policy(scenario.policy, policy_options(scenario))


def policy_options(scenario: Scenario) -> Mapping[str, object]:
    """The scenario's own, on top of the facts that an operator would give the policy."""
    facts: dict[str, object] = {}
    if scenario.policy == "sed":
        facts["weights"] = _capacities(scenario)
    elif scenario.policy == "c3":
        facts["dispatchers"] = len(set(scenario.dispatcher_of.values()))
    return {**facts, **scenario.policy_options}


def _capacities(scenario: Scenario) -> dict[str, float]:
    """Calls a second of the scenario's mix, for each computer; none unless all are simulated."""
    capacities = {}
    mix = [_demand(each) for each in scenario.workloads if isinstance(each, Workload)]
    for node, computer in scenario.computers.items():
        processor, lambdas = computer.config.processor, computer.config.lambdas
        simulated = {n: each for n, each in lambdas.items() if isinstance(each, SimulatedLambda)}
        if not (processor and simulated):
            return {}
        own = [(simulated[n].operations(size), rate) for n, rate, size in mix if n in simulated]
        operations = fmean(*zip(*own, strict=True)) if any(rate for _, rate in own) else 0.0
        cores = min(processor.cores, sum(each.workers for each in simulated.values()))
        # A replay's calls cost the same on every computer, so any figure does for them.
        capacities[node] = cores * processor.speed / (operations or 1e7)
    return capacities


def _demand(workload: Workload) -> tuple[str, float, float]:
    """Its lambda, its rough rate and its mean size."""
    clients = workload.clients * (len(workload.nodes) if workload.roam is None else 1)
    if workload.mobility:
        clients = len(workload.mobility.periods)
    rate, sizes = clients / (workload.interval or 1.0), workload.sizes
    if workload.bursts:
        rate *= workload.bursts.on / (workload.bursts.on + workload.bursts.off)
    return workload.lambda_name, rate, fmean(sizes.choices or sizes.span, sizes.weights)


def scheme_maker(scenario: Scenario) -> Callable[[str], Scheme]:
    """For the daemon on a node. A fault in a user's scheme ends the run."""

    def make(node: str) -> Scheme:
        with modules_from(scenario.folder):
            return load_scheme(scenario.placement, forgiving=False)

    return make
