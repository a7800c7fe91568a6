"""Batched sentence embeddings over HTTP, beside Mosec's batching of the same function."""

import http.client
import shutil
import statistics
import sys
from contextlib import closing, suppress
from functools import partial
from pathlib import Path
from random import Random

from tools.bench.generator import wrk
from tools.bench.rig import ALL, Rig, Server, free_port
from tools.bench.rounds import Plan, interleave, print_table, ratios, spread
from tools.launching import wait_until

WORKERS = 2
CONNECTIONS = 32
# Mosec's manual says to search for these, with a wait below the time of a batch.
MOSEC_SETTINGS = [(8, 5), (16, 1), (16, 10)]  # The most in a batch, and the wait in ms.
_EXAMPLE = Path(__file__).parents[2] / "examples/embeddings"
_THREADS = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "RAYON_NUM_THREADS": "1"}
_MOSEC = """
import json
from mosec import Server, Worker

class Embed(Worker):
    def __init__(self):
        from embeddings import embed
        self.embed = embed
    def deserialize(self, data): return data
    def forward(self, data): return self.embed(data)
    def serialize(self, data): return json.dumps(data).encode()

if __name__ == "__main__":
    server = Server()
    server.append_worker(
        Embed, num={workers}, max_batch_size={batch}, max_wait_time={wait}, env={env}
    )
    server.run()
"""
_WORDS = "the a small old red train river market child bird opens crosses finds near after rain"


def embeddings(plan: Plan) -> None:
    """Calls a second and p99 of examples/embeddings under `edged up`, beside Mosec."""
    with Rig() as rig:
        servers = _start(rig)
        for server, path in servers.values():
            wait_until(partial(_serves, server, path), path)
        contenders = {
            name: partial(wrk, rig, server, path, CONNECTIONS, cores=ALL, script=_script())
            for name, (server, path) in servers.items()
        }
        results = interleave(plan, contenders)
    rates = {name: [each.rate for each in measures] for name, measures in results.items()}
    tails = {name: [1e3 * each.p99 for each in measures] for name, measures in results.items()}
    best = max(
        list(servers)[: len(MOSEC_SETTINGS)], key=lambda name: statistics.median(rates[name])
    )
    rows = [
        (
            *(name, spread(rates[name]), spread(ratios(rates[name], rates[best]), 2)),
            *(spread(tails[name]), spread(ratios(tails[name], tails[best]), 2)),
        )
        for name in servers
    ]
    header = "server", "calls/s", "to the fastest Mosec", "p99, ms", "to that Mosec"
    print_table(f"Sentences of 6 to 14 words, on {CONNECTIONS} connections", header, rows)


def _script() -> str:
    random = Random(1)
    sentences = (
        " ".join(random.choices(_WORDS.split(), k=random.randint(6, 14))) for _ in range(97)
    )
    return (
        f"sentences, sent = {{{', '.join(map(repr, sentences))}}}, 0\n"
        "function request()\n"
        "  sent = sent + 1\n"
        '  return wrk.format("POST", nil, nil, sentences[1 + sent % #sentences])\n'
        "end\n"
    )


def _start(rig: Rig) -> dict[str, tuple[Server, str]]:
    shutil.copy(_EXAMPLE / "embeddings.py", rig.folder)
    servers = {}
    for batch, wait in MOSEC_SETTINGS:
        port = free_port()
        source = _MOSEC.format(workers=WORKERS, batch=batch, wait=wait, env=[_THREADS] * WORKERS)
        place = "--address", "127.0.0.1", "--port", str(port), "--log-level", "error"
        server = rig.serve(
            [sys.executable, rig.write(f"mosec_{port}.py", source), *place], port, ALL
        )
        servers[f"Mosec, batch {batch}, wait {wait} ms"] = server, "/inference"
    config = (_EXAMPLE / "edged.toml").read_text() + f"workers = {WORKERS}\n"
    config += "".join(f'env.{name} = "{value}"\n' for name, value in _THREADS.items())
    shutil.copytree(_EXAMPLE, rig.folder / "app", ignore=shutil.ignore_patterns(".*"))
    rig.write("app/edged.toml", config)
    return servers | {"edged up": (rig.deployed(rig.folder / "app"), "/function/embed")}


def _serves(server: Server, path: str) -> bool:
    with suppress(OSError), closing(http.client.HTTPConnection(server.address)) as connection:
        connection.request("POST", path, b"ready")
        return connection.getresponse().read().count(b",") == 383
    return False
