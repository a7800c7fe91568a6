"""A trivial Python function over HTTP, beside the servers that are made for that."""

import http.client
import sys
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import closing, suppress
from functools import partial
from typing import Any

from tools.bench.generator import wrk
from tools.bench.rig import ALL, Rig, Server, free_port
from tools.bench.rounds import Plan, interleave, print_table, ratios, spread
from tools.launching import wait_until

WORKERS = 2
_CONFIG = f'[lambdas.f]\nkind = "python"\ncallable = "trivial:f"\nworkers = {WORKERS}\n'
# edged does not parse a head that repeats, so one load gives each request a header of its own.
_NUMBERED = """
local body, count = string.rep("x", 100), 0
function request()
  count = count + 1
  return wrk.format("POST", nil, {["X-Request-Id"] = tostring(count)}, body)
end
"""
_LOADS: list[tuple[str, int, dict[str, Any]]] = [
    ("32", 32, {}),
    ("32, numbered", 32, {"script": _NUMBERED}),
    ("1", 1, {}),
]
_MOSEC = f"""
from mosec import Server, Worker

class Trivial(Worker):
    def deserialize(self, data): return data
    def forward(self, data): return data.upper()
    def serialize(self, data): return data

if __name__ == "__main__":
    server = Server()
    server.append_worker(Trivial, num={WORKERS})
    server.run()
"""
_FASTAPI = """
from fastapi import FastAPI, Request, Response

app = FastAPI()

@app.post("/f")
async def f(request: Request): return Response((await request.body()).upper())
"""


def functions(plan: Plan) -> None:
    """Rate and memory of a trivial function under `edged up`, beside Mosec and FastAPI."""
    with Rig() as rig:
        servers = _start(rig)
        for server, path in servers.values():
            wait_until(partial(_serves, server, path), path)
        contenders = {
            (label, name): partial(wrk, rig, server, path, connections, cores=ALL, **script)
            for label, connections, script in _LOADS
            for name, (server, path) in servers.items()
        }
        results = interleave(plan, contenders)
        servers.pop("edged up")[0].stop()
        servers["edged up --detach"] = rig.detached(rig.folder / "app"), "/function/f"
        memory = [(name, f"{_peak_megabytes(rig, *each):.0f}") for name, each in servers.items()]
    rates = {key: [measure.rate for measure in measures] for key, measures in results.items()}
    rows = [
        (
            count,
            name,
            spread(own),
            *(spread(ratios(own, rates[count, p]), 2) for p in list(servers)[:2]),
        )
        for (count, name), own in rates.items()
    ]
    print_table("100 B", ("connections", "server", "calls/s", "to Mosec", "to FastAPI"), rows)
    print_table("Proportional set size of all processes, under load", ("server", "MB"), memory)


def _start(rig: Rig) -> dict[str, tuple[Server, str]]:
    """Nothing is pinned, since each has more processes than there are cores."""
    ports = [free_port() for _ in range(2)]
    mosec = [rig.write("with_mosec.py", _MOSEC), "--address", "127.0.0.1", "--log-level", "error"]
    rig.write("with_fastapi.py", _FASTAPI)
    uvicorn = [
        *("-m", "uvicorn", "with_fastapi:app", "--app-dir", str(rig.folder), "--no-access-log"),
        *("--loop", "uvloop", "--http", "httptools", "--workers", str(WORKERS)),
    ]
    peers = [
        rig.serve([sys.executable, *command, "--port", str(port)], port, ALL)
        for command, port in zip((mosec, uvicorn), ports, strict=True)
    ]
    (app := rig.folder / "app").mkdir()
    rig.write("app/trivial.py", "def f(data): return data.upper()\n")
    rig.write("app/edged.toml", _CONFIG)
    return {
        "Mosec": (peers[0], "/inference"),
        "FastAPI": (peers[1], "/f"),
        "edged up": (rig.deployed(app), "/function/f"),
    }


def _peak_megabytes(rig: Rig, server: Server, path: str) -> float:
    """In a turn of its own, because reading the figure slows the processes that it is of."""
    with ThreadPoolExecutor(1) as thread:
        load = thread.submit(wrk, rig, server, path, 32, 2.0, cores=ALL)
        samples = [server.tree_megabytes()]
        while wait([load], timeout=0.2).not_done:
            samples.append(server.tree_megabytes())
    load.result()
    return max(samples)


def _serves(server: Server, path: str) -> bool:
    with suppress(OSError), closing(http.client.HTTPConnection(server.address)) as connection:
        connection.request("POST", path, b"ready")
        return connection.getresponse().read() == b"READY"
    return False
