"""Models under /v1: the cost of a token beside LiteLLM, and conversations beside HAProxy."""

import http.client
import json
import math
import secrets
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from pathlib import Path
from random import Random
from typing import Any

from edged.errors import EdgedError
from tools.bench.peers import haproxy_with
from tools.bench.rig import ALL, REST, SUBJECT, Rig, Server, free_port
from tools.bench.rounds import Plan, interleave, print_table, ratios, spread
from tools.launching import clean_environment, wait_until

LITELLM = "litellm[proxy]==1.108.22"
_ROOT = Path(__file__).parents[2]
_TOKENS, _GAP = 20, 0.005  # Of each answer of the mock server.
_USERS, _TURNS, _ANSWER = 3, 6, 8  # And the tokens of each answer of a real one.
_THINKING = 0.5  # The mean of the seconds between an answer and the next turn.
_SLOW = 0.5  # The share of its core that the slower server gets.
_WORDS = "river", "stone", "market", "winter", "engine", "garden", "letter", "window", "doctor"
# As LiteLLM's advice for production has it: one worker for its core, and no logs.
_LITELLM_CONFIG = """
model_list:
  - model_name: small
    litellm_params: {{model: openai/small, api_base: "http://127.0.0.1:{port}/v1", api_key: none}}
litellm_settings: {{telemetry: false, set_verbose: false, num_retries: 0}}
general_settings: {{disable_spend_logs: true}}
"""
_LITELLM_ENV = "LITELLM_MODE=PRODUCTION", "LITELLM_LOG=ERROR", "LITELLM_LOCAL_MODEL_COST_MAP=True"
# Stops and continues a process, since a quota of CPU time needs root.
_THROTTLE = """
import os, signal, sys, time
pid, share = int(sys.argv[1]), float(sys.argv[2])
signal.signal(signal.SIGTERM, lambda *_: sys.exit())
try:
    while True:
        os.kill(pid, signal.SIGSTOP); time.sleep(0.02 * (1 - share))
        os.kill(pid, signal.SIGCONT); time.sleep(0.02 * share)
finally:
    os.kill(pid, signal.SIGCONT)
"""

Delays = tuple[float, float]  # Of the first token, and of a later one.


def model_tokens(plan: Plan) -> None:
    """What edged adds to each token, beside LiteLLM's proxy. It installs LiteLLM."""
    litellm = _install_litellm(plan.out / "litellm")
    with Rig() as rig:
        mock = [sys.executable, str(_ROOT / "tests/support/model_server.py")]
        model = rig.serve([*mock, str(port := free_port())], port, REST)
        (app := rig.folder / "app").mkdir()
        rig.write("app/edged.toml", _lambda(model))
        config, port = rig.write("litellm.yaml", _LITELLM_CONFIG.format(port=port)), free_port()
        words = "--config", config, "--host", "127.0.0.1", "--port", str(port)
        token = f"sk-{secrets.token_hex(32)}"  # LiteLLM does not start without one.
        settings = *_LITELLM_ENV, f"LITELLM_MASTER_KEY={token}"
        proxy = rig.start(["env", *settings, str(litellm), *words], port, ALL)
        up = rig.deployed(app)
        create = "-m", "edged", "keys", "create", "bench", f"--state={rig.folder}/{up.port}"
        key = subprocess.check_output([sys.executable, *create], env=clean_environment(), text=True)
        daemons = _edged(rig, [model], f"--token-file={rig.write('token', token)}")
        turns = {
            "direct": partial(_tokens, model, token),
            "edged up": partial(_tokens, up, key.strip()),
            "edged, two daemons": partial(_tokens, daemons, token),
            "LiteLLM": partial(_tokens, proxy, token),
        }
        wait_until(proxy.listens, "LiteLLM")
        delays = interleave(plan, turns)
    direct = delays.pop("direct")
    for column, title in enumerate(("Added to the first token", "Added to each later token")):
        added = {
            name: [ours[column] - bare[column] for ours, bare in zip(own, direct, strict=True)]
            for name, own in delays.items()
        }
        rows = [
            (name, spread(each * 1e6 for each in own), spread(ratios(own, added["LiteLLM"]), 2))
            for name, own in added.items()
        ]
        print_table(title, ("", "median, us", "to LiteLLM"), rows)


def model_conversations(plan: Plan) -> None:
    """Time to the first token on two unequal llama.cpp servers, beside HAProxy."""
    prepared = subprocess.check_output([sys.executable, "-m", "tests.support.llama"], cwd=_ROOT)
    if not prepared:
        raise EdgedError("llama-server is missing: install llama.cpp, or micromamba")
    llama, weights = prepared.decode().splitlines()[-2:]
    with Rig(keep_awake=False) as rig:
        servers = [_llama(rig, llama, weights, cores) for cores in (SUBJECT, REST)]
        rig.start(
            [sys.executable, "-c", _THROTTLE, str(servers[1].process.pid), str(_SLOW)], 0, ALL
        )
        backends = "".join(
            f"  server s{each.port} {each.address} weight {round(100 * share)}\n"
            for each, share in zip(servers, (1, _SLOW), strict=True)
        )
        # llama.cpp closes idle connections, and a call that met such a close would fail.
        backends = "  option http-server-close\n  http-reuse never\n" + backends
        hashing = (
            "  balance hdr(X-Conversation)\n  hash-type consistent\n  hash-balance-factor 150\n"
        )
        fronts = {
            "edged": _edged(rig, servers),
            "HAProxy, least connections": haproxy_with(rig, "http", backends, ALL),
            "HAProxy, consistent hashing": haproxy_with(rig, "http", hashing + backends, ALL),
        }
        turns: dict[str, list[list[float]]] = {name: [] for name in fronts}
        with ThreadPoolExecutor(_USERS) as threads:
            for number in range(-1, plan.rounds):  # The first is short, and only warms up.
                for mark, (name, front) in enumerate(fronts.items()):
                    talk = partial(_converse, front, mark, _TURNS if number >= 0 else 2)
                    talks = threads.map(talk, range(number * _USERS, (number + 1) * _USERS))
                    turns[name] += [each for each in talks if number >= 0]
    for title, skipped in (("all turns", 0), ("turns after the first", 1)):
        times = {n: sorted(t for talk in own for t in talk[skipped:]) for n, own in turns.items()}
        p95 = {name: own[math.ceil(0.95 * len(own)) - 1] for name, own in times.items()}
        baseline = p95["HAProxy, least connections"]
        rows = [
            (n, len(own), *_in_ms(statistics.median(own), p95[n]), f"{p95[n] / baseline:.2f}")
            for n, own in times.items()
        ]
        header = "", "turns", "p50, ms", "p95, ms", "p95 to least connections"
        print_table(f"Time to the first token, {title}", header, rows)


def _in_ms(*seconds: float) -> list[str]:
    return [f"{each * 1e3:,.0f}" for each in seconds]


def _tokens(front: Server, key: str, seconds: float) -> Delays:
    """The mock server's tokens are the times at which it sent them."""
    asked = {"messages": [{"role": "user", "content": "word " * 200}], "max_tokens": _TOKENS}
    first, later, end = [], [], time.monotonic() + seconds
    with closing(http.client.HTTPConnection(front.address, timeout=60)) as connection:
        while (began := time.monotonic()) < end:
            stream = _stream(connection, asked | {"gap": _GAP}, {"Authorization": f"Bearer {key}"})
            tokens = [(time.monotonic(), float(text)) for text in stream]
            assert len(tokens) == _TOKENS
            first.append(tokens[0][0] - began)
            later += [came - sent for came, sent in tokens[1:]]
    return statistics.median(first), statistics.median(later)


def _converse(front: Server, mark: int, turns: int, seed: int) -> list[float]:
    """Each contender gets the same talk but for `mark`, which keeps it from another's cache."""
    random, times = Random(str(seed)), []
    messages = [{"role": "system", "content": "You are a helpful assistant."}]
    options = {"max_tokens": _ANSWER, "ignore_eos": True, "temperature": 0}
    with closing(http.client.HTTPConnection(front.address, timeout=300)) as connection:
        for _ in range(turns):
            time.sleep(random.expovariate(1 / _THINKING))
            words = " ".join(random.choices(_WORDS, k=random.randint(20, 60)))
            messages.append({"role": "user", "content": f"{mark} {seed}: {words}"})
            began = time.monotonic()
            stream = _stream(
                connection, options | {"messages": messages}, {"X-Conversation": str(seed)}
            )
            tokens = [(time.monotonic(), text) for text in stream]
            times.append(tokens[0][0] - began)
            messages.append({"role": "assistant", "content": "".join(text for _, text in tokens)})
    return times


def _stream(
    connection: http.client.HTTPConnection, asked: dict[str, Any], headers: dict[str, str]
) -> Iterator[str]:
    body = json.dumps(asked | {"model": "small", "stream": True}).encode()
    headers = headers | {"Content-Type": "application/json"}
    connection.request("POST", "/v1/chat/completions", body, headers)
    with connection.getresponse() as answer:
        if answer.status != 200:
            raise EdgedError(f"a chat was answered with {answer.status}: {answer.read()!r}")
        for line in answer:
            if line.startswith(b"data: {"):
                for choice in json.loads(line[6:])["choices"]:
                    if text := choice["delta"].get("content"):
                        yield text


def _lambda(server: Server) -> str:
    return f'[lambdas.chat]\nkind = "server"\nurl = "http://{server.address}"\nmodels = ["small"]\n'


def _edged(rig: Rig, servers: list[Server], *flags: str) -> Server:
    """A dispatcher, and a computer in front of each server."""
    computers = [rig.computer(_lambda(each), cores=ALL) for each in servers]
    flags += tuple(f"--computer={each.address}" for each in computers)
    port = free_port()
    dispatcher = rig.daemon("dispatcher", f"--http=127.0.0.1:{port}", *flags, cores=ALL)
    front = Server(dispatcher.process, port)
    wait_until(partial(_answers, front, "/readyz"), "the dispatcher")
    return front


def _llama(rig: Rig, program: str, weights: str, cores: set[int]) -> Server:
    """It has a slot, and so a cache, for each user."""
    words = f"--threads 1 --parallel {_USERS} --ctx-size {1024 * _USERS}".split()
    port = free_port()
    server = rig.serve([program, "--model", weights, "--port", str(port), *words], port, cores)
    wait_until(partial(_answers, server, "/health"), "llama.cpp")
    return server


def _answers(server: Server, path: str) -> bool:
    if not server.listens():
        return False
    with closing(http.client.HTTPConnection(server.address, timeout=10)) as connection:
        connection.request("GET", path)
        return connection.getresponse().status == 200


def _install_litellm(folder: Path) -> Path:
    if not (marker := folder / LITELLM).exists():
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        subprocess.run([folder / "bin/pip", "install", "--quiet", LITELLM], check=True)
        marker.touch()
    return folder.absolute() / "bin/litellm"
