"""The web page: its first paint in a large fleet, and what it costs a dispatcher."""

import json
import os
import socket
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from urllib.request import Request, urlopen

from tools.bench.generator import Measure, closed_loop, connect, wait_serving
from tools.bench.rig import ALL, ECHO, REST, SUBJECT, Rig, Server, free_port
from tools.bench.rounds import Plan, interleave, print_table, ratios, spread
from tools.launching import wait_until

COMPUTERS, LAMBDAS = 500, 1000
# Each view, and something in it that is drawn only from the fleet's figures.
_VIEWS = {"": ".map i", "lambdas": "tbody tr", "machines": "tbody tr"}
_PAINTED = """selector => new Promise(done => {
    const look = () => requestAnimationFrame(() =>
        document.querySelector(selector) ? setTimeout(() => done(performance.now())) : look());
    look();
})"""


def start_crowd(rig: Rig) -> tuple[Server, str]:
    """A controller with a large fleet, and its page's URL."""
    page = f"127.0.0.1:{free_port()}"
    controller = rig.daemon("controller", "--ui", page, cores=ALL)
    sizes = str(COMPUTERS), str(LAMBDAS)
    rig.start([sys.executable, "-m", "tools.bench.crowd", controller.address, *sizes], 0, ALL)

    def have_joined() -> bool:
        time.sleep(1)
        asked = Request(
            f"http://{page}/api/fleet.show", b"{}", {"Content-Type": "application/json"}
        )
        with urlopen(asked) as answer:
            return bool(json.load(answer)["computers"] == COMPUTERS)

    wait_until(have_joined, "the machines to join")
    return controller, f"http://{page}/"


def page_paint(plan: Plan) -> None:
    """From navigation until a view shows its figures, with 500 machines and 1,000 lambdas."""
    from tools.browser import chromium

    rows = []
    with Rig() as rig:
        _, url = start_crowd(rig)
        os.sched_setaffinity(0, ALL)  # The browser inherits it.
        with chromium() as browser:
            for view, selector in _VIEWS.items():
                times = []
                for _ in range(plan.rounds):
                    with browser.new_context() as empty_cache:
                        page = empty_cache.new_page()
                        time.sleep(2)  # The controller has then had no visitor for a while.
                        page.goto(f"{url}#/{view}", wait_until="commit")
                        times.append(page.evaluate(_PAINTED, selector))
                rows.append((view or "overview", spread(times)))
    print_table("First paint with figures, from an empty cache", ("view", "ms"), rows)


@contextmanager
def _watching(port: int, queries: list[dict[str, object]]) -> Iterator[None]:
    """What an open page asks, with no browser to take a core from the load generator."""
    body = json.dumps({"queries": queries})
    head = "POST /api/watch HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\n"
    with connect(port) as page:
        page.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2**20)  # It is read only afterwards.
        page.sendall(f"{head}Content-Length: {len(body)}\r\n\r\n{body}".encode())
        yield
        pushed = page.recv(2**20)
        assert b'"result"' in pushed and b'"error"' not in pushed, pushed[:500]


def page_cost(plan: Plan) -> None:
    """A dispatcher's rate with no page, a closed one and open ones. Use --seconds 5."""
    summary: dict[str, object] = {"name": "fleet.show"}
    overview: list[dict[str, object]] = [
        summary,
        {"name": "topology.show"},
        {"name": "machines.list"},
    ]
    overview.append({"name": "history.show", "every": 2.5})
    slowest = {"slowest": True, "limit": 50, "within": 20_000}
    calls: list[dict[str, object]] = [
        summary,
        {"name": "calls.list", "arguments": slowest, "every": 5},
    ]
    with Rig() as rig:
        port = free_port()
        off, on = _start(rig, "off"), _start(rig, f"127.0.0.1:{port}")

        def run(dispatcher: Server, queries: list[dict[str, object]]) -> Callable[[float], Measure]:
            def turn(seconds: float) -> Measure:
                with ExitStack() as stack:
                    if queries:
                        stack.enter_context(_watching(port, queries))
                    return closed_loop(dispatcher, "echo", 100, seconds, 8, 8)

            return turn

        contenders = {"--ui off": run(off, []), "closed": run(on, [])}
        contenders |= {"overview open": run(on, overview), "slowest calls open": run(on, calls)}
        measures = interleave(plan, contenders)
    rows = []
    for name, turns in measures.items():
        rates = [turn.rate for turn in turns]
        to_off = ratios(rates, (turn.rate for turn in measures["--ui off"]))
        cpu = (1e6 * turn.cpu_a_call for turn in turns)
        rows.append((name, spread(rates), spread(to_off, 3), spread(cpu, 1)))
    header = "page", "calls/s", "to --ui off", "dispatcher's CPU a call, us"
    print_table("An echo through a dispatcher", header, rows)


def _start(rig: Rig, ui: str) -> Server:
    """The controller shares the dispatcher's core, as it does under `edged up`."""
    joining = "--controller", rig.daemon("controller", "--ui", ui, cores=SUBJECT).address
    rig.computer(ECHO, *joining, cores=REST)
    dispatcher = rig.daemon("dispatcher", *joining, cores=SUBJECT)
    wait_serving(dispatcher, "echo")
    return dispatcher
