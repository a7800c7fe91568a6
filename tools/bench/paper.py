"""The paper's two experiments on its prototype: the dispatch rate and the execution error."""

import statistics
import time
from functools import partial

from edged.analysis.figures import add_legend, line_style, new_figure, plain_log_ticks, save, styled
from edged.net.wire import edged_pb2 as pb
from edged.policies import DEFAULT_POLICY
from tools.bench.generator import closed_loop, wait_serving
from tools.bench.rig import SUBJECT, Rig, Server
from tools.bench.rounds import Plan, interleave, print_table, ratios, spread

COMPUTERS = (1, 10, 100, 1000, 10_000)
CORES = (1, 2, 5, 10, 20, 50)
TASKS = (0.001, 0.01, 0.1)


@styled
def dispatch_rate(plan: Plan) -> None:
    """Calls a second that one client gets answered after the whole algorithm, by fleet size."""
    with Rig() as rig:
        contenders = {}
        for policy in ("est", DEFAULT_POLICY):
            for count in COMPUTERS:
                server = rig.daemon("dispatcher", "--policy", policy, "--phantoms", str(count))
                wait_serving(server, "phantom")
                contenders[policy, count] = partial(closed_loop, server, "phantom", 100)
        results = interleave(plan, contenders)
    rates = {key: [measure.rate for measure in measures] for key, measures in results.items()}
    rows = [
        (
            policy,
            f"{count:,}",
            spread(own),
            spread(ratios(own, rates[policy, 10]), 2),
            spread((1e6 * measure.cpu_a_call for measure in results[policy, count]), 1),
        )
        for (policy, count), own in rates.items()
    ]
    print_table(
        "Dispatch rate", ("policy", "computers", "calls/s", "to 10", "CPU a call, us"), rows
    )

    figure, [panel] = new_figure()
    for number, policy in enumerate(("est", DEFAULT_POLICY)):
        look = line_style(number)
        samples = [rates[policy, count] for count in COMPUTERS]
        panel.plot(COMPUTERS, [statistics.median(s) for s in samples], label=policy, **look)
        panel.fill_between(
            COMPUTERS,
            [min(s) for s in samples],
            [max(s) for s in samples],
            color=look["color"],
            alpha=0.2,
        )
    panel.set(xscale="log", xlabel="computers", ylabel="calls a second, one client", ylim=(0, None))
    plain_log_ticks(panel.xaxis)
    add_legend(figure)
    print(save(figure, plan.out / "dispatch-rate.png"))


@styled
def execution_error(plan: Plan) -> None:
    """How much longer than nominal simulated tasks take, with a client for each simulated core."""
    with Rig() as rig:
        contenders = {}
        for cores in CORES:
            config = f"[processor]\ncores = {cores}\nspeed = 1e9\n" + "".join(
                f'[lambdas."{task}"]\nkind = "simulated"\noperations = {task * 1e9}\n'
                for task in TASKS
            )
            computer = rig.computer(config, cores=SUBJECT)
            for task in TASKS:
                contenders[task, cores] = partial(_errors, computer, task, cores)
        results = interleave(plan, contenders)
    for side, title in enumerate(("from arrival to completion", "round trip at the client")):
        rows = [
            (cores, *(spread((pair[side] for pair in results[task, cores]), 2) for task in TASKS))
            for cores in CORES
        ]
        print_table(f"Mean error in %, {title}", ("cores", "1 ms", "10 ms", "100 ms"), rows)

    figure, panels = new_figure(2)
    for side, title in enumerate(("At the computer", "At the client, with the round trip")):
        panel = panels[side]
        for number, task in enumerate(TASKS):
            errors = [statistics.median(pair[side] for pair in results[task, c]) for c in CORES]
            panel.plot(CORES, errors, label=f"{1000 * task:g} ms tasks", **line_style(number))
        panel.set(title=title, xlabel="simulated cores", ylabel="mean error (%)", yscale="log")
        plain_log_ticks(panel.yaxis)
    add_legend(figure)
    print(save(figure, plan.out / "execution-error.png"))


def _errors(computer: Server, task: float, cores: int, seconds: float) -> tuple[float, float]:
    """Both come from real clocks: the computer's, and the time between a client's answers."""
    at_computer: list[float] = []
    round_trips: list[float] = []
    answered_at: dict[int, float] = {}

    def observe(client: int, response: pb.LambdaResponse) -> None:
        now = time.monotonic()
        at_computer.append(response.processing_time)
        if client in answered_at:
            round_trips.append(now - answered_at[client])
        answered_at[client] = now

    closed_loop(computer, str(task), 0, max(seconds / 2, 2.5 * task), cores, observe=observe)
    first, second = (100 * (statistics.fmean(t) / task - 1) for t in (at_computer, round_trips))
    return first, second
