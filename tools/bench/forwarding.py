"""What it costs a dispatcher to forward a call."""

import time
from collections.abc import Callable
from functools import partial

from tools.bench import peers
from tools.bench.generator import Measure, closed_loop, status, wait_serving, wrk
from tools.bench.rig import ALL, ECHO, Rig, Server, free_port
from tools.bench.rounds import Plan, interleave, print_table, ratios, spread
from tools.launching import wait_until

IN_FLIGHT = 64
_BUSY = "cores used: it, the load"

Run = Callable[[float], Measure]


def _dispatcher(rig: Rig, computer: Server, *flags: str) -> Server:
    server = rig.daemon("dispatcher", "--computer", computer.address, *flags)
    wait_serving(server, "echo")
    return server


def _second_computer(rig: Rig) -> tuple[str, str]:
    """With only one, the policy has nothing to decide, and a call costs less."""
    return "--computer", rig.computer(ECHO).address


def _over_http(rig: Rig, computer: Server, *flags: str) -> Run:
    port = free_port()
    dispatcher = _dispatcher(rig, computer, "--http", f"127.0.0.1:{port}", *flags)
    return partial(wrk, rig, Server(dispatcher.process, port), "/function/echo", IN_FLIGHT)


def _settled(server: Server, run: Run, seconds: float) -> Measure:
    """Counts the CPU time of the rows that are written after the last call."""
    before = server.cpu()
    measure = run(seconds)
    time.sleep(0.3)
    return Measure(measure.calls, measure.seconds, server.cpu() - before, measure.own_cpu)


def _echo(server: Server, size: int, connections: int = 1, each: int = 1) -> Run:
    run = partial(closed_loop, server, "echo", size, connections=connections, each=each)
    return partial(_settled, server, run)


def _costs(measures: list[Measure]) -> list[float]:
    return [1e6 * measure.cpu_a_call for measure in measures]


def cost(plan: Plan) -> None:
    """CPU time a call with one client, beside a bare Twisted relay and HAProxy in TCP mode."""
    with Rig() as rig:
        computer = rig.computer(ECHO)
        servers = {
            "Twisted relay": peers.relay(rig, computer),
            "HAProxy, TCP": peers.haproxy(rig, "tcp", {computer.port: 1}),
            "edged": _dispatcher(rig, computer),
            "edged --no-db": _dispatcher(rig, computer, "--no-db"),
            "edged, 2 computers": _dispatcher(rig, computer, *_second_computer(rig)),
        }
        rows = []
        for label, size in (("100 B", 100), ("175 kB", 175_000)):
            results = interleave(plan, {name: _echo(s, size) for name, s in servers.items()})
            for name, measures in results.items():
                to_relay = ratios(_costs(measures), _costs(results["Twisted relay"]))
                rates = spread(measure.rate for measure in measures)
                rows.append((label, name, spread(_costs(measures), 1), spread(to_relay, 2), rates))
    print_table(
        "One client", ("echo", "through", "CPU a call, us", "to the relay", "calls/s"), rows
    )


def size(plan: Plan) -> None:
    """CPU time a byte, for inputs of 1 MB and 10 MB."""
    with Rig() as rig:
        dispatcher = _dispatcher(rig, rig.computer(ECHO))
        results = interleave(plan, {mb: _echo(dispatcher, mb * 10**6) for mb in (1, 10)})
    costs = {mb: [cost / mb for cost in _costs(measures)] for mb, measures in results.items()}
    rows = [(f"{mb} MB", spread(c), spread(ratios(c, costs[1]), 2)) for mb, c in costs.items()]
    print_table("Long inputs", ("echo", "CPU a megabyte, us", "to 1 MB"), rows)


def rate(plan: Plan) -> None:
    """Calls a second on one core with 64 in flight, beside HAProxy, and telemetry's share."""
    with Rig() as rig:
        computer = rig.computer(ECHO)
        recording, silent = _dispatcher(rig, computer), _dispatcher(rig, computer, "--no-db")
        proxy = peers.haproxy(rig, "http", {peers.nginx_answering(rig, 100).port: 1})
        contenders: dict[tuple[str, int], Run] = {}
        contenders["HAProxy, HTTP", IN_FLIGHT] = partial(wrk, rig, proxy, "/", IN_FLIGHT)
        for name, flags in (("edged, HTTP", ()), ("same, 2 computers", _second_computer(rig))):
            contenders[name, IN_FLIGHT] = _over_http(rig, computer, *flags)
        for connections in (1, IN_FLIGHT):
            for name, server in (("edged", recording), ("edged --no-db", silent)):
                each = IN_FLIGHT // connections
                contenders[name, connections] = _echo(server, 100, connections, each)
        results = interleave(plan, contenders)
        counts = status(recording)
    best = [measure.rate for measure in results["HAProxy, HTTP", IN_FLIGHT]]
    rows = [
        (
            name,
            connections,
            spread(measure.rate for measure in measures),
            spread(ratios((measure.rate for measure in measures), best), 2),
            spread(_costs(measures), 1),
            _busy(measures),
        )
        for (name, connections), measures in results.items()
    ]
    header = ("through", "connections", "calls/s", "to HAProxy", "CPU a call, us", _BUSY)
    print_table(f"100 B, {IN_FLIGHT} in flight", header, rows)
    for connections in (1, IN_FLIGHT):
        left = ratios(*(_costs(results[n, connections]) for n in ("edged --no-db", "edged")))
        share = spread((100 * (1 - part) for part in left), 1)
        print(f"Telemetry's share of the CPU time, {connections} connection(s): {share}%")
    print(f"Calls {counts['calls']['OK']:,}; rows dropped {counts['rows_dropped']}")


def processes(plan: Plan) -> None:
    """What --processes 2 gains when the load and the computer need the same cores."""
    with Rig() as rig:
        computer = rig.computer(ECHO, cores=ALL)
        flags = ("--computer", computer.address, "--phantoms", "10", "--processes")
        servers = {n: rig.daemon("dispatcher", *flags, str(n), cores=ALL) for n in (1, 2)}
        wait_until(lambda: status(servers[2])["processes"] == 2, "the second process")
        for server in servers.values():
            wait_serving(server, "echo")
        contenders = {
            (name, count): partial(closed_loop, server, name, 100, connections=16, each=16)
            for name in ("echo", "phantom")
            for count, server in servers.items()
        }
        results = interleave(plan, contenders)
    rates = {key: [measure.rate for measure in measures] for key, measures in results.items()}
    rows = [
        (
            name,
            count,
            spread(own),
            spread(ratios(own, rates[name, 1]), 2),
            _busy(results[name, count]),
        )
        for (name, count), own in rates.items()
    ]
    header = ("lambda", "processes", "calls/s", "to one", _BUSY)
    print_table("100 B, 256 in flight on 16 connections", header, rows)


def _busy(measures: list[Measure]) -> str:
    seconds = sum(measure.seconds for measure in measures)
    subject, load = sum(m.cpu for m in measures), sum(m.own_cpu for m in measures)
    return f"{subject / seconds:.2f}, {load / seconds:.2f}"
