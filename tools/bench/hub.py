"""A hub: what an outbound link costs, and how it holds 500 joined machines."""

import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import psutil

from edged.fleet.codes import parse_code
from edged.fleet.joining import join
from tools.bench.generator import Measure, closed_loop, status, wait_serving
from tools.bench.rig import ECHO, REST, SUBJECT, Rig, Server, free_port
from tools.bench.rounds import Plan, interleave, print_table, ratios, spread
from tools.hub_fleet import HubFleet
from tools.launching import wait_until

MACHINES = 500
_SIZES = (100, 175_000)


def _start(rig: Rig) -> HubFleet:
    fleet = rig.enter_context(HubFleet(rig.folder, lambda: f"127.0.0.1:{free_port()}"))
    fleet.start()
    return fleet


def _dispatcher(fleet: HubFleet) -> Server:
    process: Any = psutil.Process(fleet.hub.pid)
    for thread in process.threads():
        psutil.Process(thread.id).cpu_affinity(list(SUBJECT))
    return Server(process, int(fleet.at["dispatcher"].rpartition(":")[2]))


def outbound(plan: Plan) -> None:
    """Delay and CPU time of a call over an outbound link, against a direct one."""
    with Rig() as rig:
        fleet = _start(rig)
        hub, machines = _dispatcher(fleet), {}
        for link, flags in ("direct", []), ("outbound", ["--outbound"]):
            box = fleet.join(link, *flags)
            box.stop()
            (box.state / "computer.toml").write_text(ECHO.replace("echo]", f"{link}]"))
            box.edged("up", "--detach")
            process: Any = psutil.Process(box.pid)
            machines[link] = Server(process, 0)
            wait_serving(hub, link)
        assert all(fleet.machines()[link]["link"] == link for link in machines)

        def turn(link: str, size: int, seconds: float) -> Measure:
            before = machines[link].cpu()
            got = closed_loop(hub, link, size, seconds)
            return Measure(got.calls, got.seconds, got.cpu + machines[link].cpu() - before, 0)

        turns = {(link, size): partial(turn, link, size) for size in _SIZES for link in machines}
        results = interleave(plan, turns)
    rows = []
    for size in _SIZES:
        row = [f"{size:,}"]
        for figure in (lambda m: 1e6 / m.rate, lambda m: 1e6 * m.cpu_a_call):
            direct, dialled = ([*map(figure, results[link, size])] for link in machines)
            row += [spread(direct), spread(ratios(dialled, direct), 2)]
        rows.append(row)
    header = ("bytes", "direct: delay, us", "outbound to direct", "CPU, us", "outbound to direct")
    print_table("One call at a time, through the hub to a joined machine", header, rows)


def large_hub(plan: Plan) -> None:
    """A hub's memory, idle CPU and recovery with 500 machines, of which half are outbound."""
    with Rig() as rig:
        fleet = _start(rig)
        code, began = parse_code(fleet.hub.edged("invite", f"--uses={MACHINES}")), time.monotonic()
        with ThreadPoolExecutor(8) as pool:
            folders = (rig.folder / f"machines/{number}/identity" for number in range(MACHINES))
            list(pool.map(lambda at: join(code, at, name=f"m{at.parent.name}"), folders))
        joining = time.monotonic() - began
        rig.start([sys.executable, "-m", __name__, str(rig.folder / "machines")], 0, REST)

        def all_serve() -> bool:
            time.sleep(0.2)
            computers = status(_dispatcher(fleet))["computers"]
            return sum(c["reachable"] and "echo" in c["lambdas"] for c in computers) == MACHINES

        def all_back() -> bool:
            if not all_serve():
                return False
            states = [machine["state"] for machine in fleet.machines().values()]
            return states.count("up") == MACHINES + 1

        wait_until(all_back, "the machines")
        time.sleep(5)
        links = [machine["link"] for machine in fleet.machines().values()]
        print(f"{links.count('direct')} links are direct, and {links.count('outbound')} outbound.")
        hub = _dispatcher(fleet)
        cpu = hub.cpu()
        time.sleep(10)
        idle, memory, returns = (hub.cpu() - cpu) / 10, hub.megabytes(), []
        for _ in range(min(plan.rounds, 3)):
            fleet.hub.stop()
            time.sleep(5)  # So that every machine has reached its longest back-off.
            began = time.monotonic()
            fleet.hub.edged("up", "--detach")
            wait_until(all_back, "the machines to return")
            returns.append(time.monotonic() - began)
    header = ("all joins, s", "MB", "idle cores", "from `edged up` to all back, s")
    print_table(
        "A large hub",
        header,
        [(f"{joining:.1f}", round(memory), f"{idle:.2f}", spread(returns, 1))],
    )


def _run_machines(folder: Path) -> None:
    """Real computers with real certificates, in one process and with no records."""
    from twisted.internet import reactor

    from edged.computer.tap import ComputerDaemon, Options
    from edged.daemon.process import raise_file_limit
    from edged.fleet.machine import Machine

    loop: Any = reactor
    raise_file_limit(65_536)
    for own in folder.iterdir():
        machine = Machine(own / "identity", loop)
        options = Options()  # type: ignore[no-untyped-call]
        options.machine = machine
        listen = f"unix:{own}/socket" if int(own.name) % 2 else "127.0.0.1:0"
        flags = {"name": machine.name, "controller": machine.hub, "listen": listen}
        flags |= {"state": f"{own}/deployed", "memory": "1GB"}
        options.parseOptions(["--no-db", *(f"--{key}={value}" for key, value in flags.items())])
        machine.add(computer := ComputerDaemon(options, loop))
        loop.callWhenRunning(computer.startService)
        loop.callWhenRunning(machine.start)
    loop.run()


if __name__ == "__main__":
    _run_machines(Path(sys.argv[1]))
