"""Runs `nested-faces` in namespaces of its own: a server, a shaped link, and a client behind it."""

import io
import json
import os
import runpy
import subprocess
import sys
from contextlib import suppress
from functools import partial
from pathlib import Path

from PIL import Image

import edged
from edged.client import BlockingClient, CallError
from edged.lab.realtime import shaping
from tools.bench.nested import median_delay
from tools.bench.rig import ALL, Rig, free_port
from tools.bench.rounds import Plan, interleave, print_table, ratios, spread
from tools.launching import TWISTD, wait_until

BANDWIDTH = 25e6
ROOT = Path(__file__).parents[2]
EXAMPLE = ROOT / "examples/faces-then-eyes"
SERVER, CLIENT = "192.0.2.1", "192.0.2.2"


def serve(delay: str, *plan: str) -> None:
    shaping.batch("ip", ["link set lo up"])
    with Rig() as rig:
        line = shaping.start_delay_line("near", "far", float(delay), rig.folder)
        holder = rig.start(["unshare", "--net", "sleep", "infinity"], 1, ALL).process.pid
        space = f"/proc/{holder}/ns/net"
        wait_until(lambda: os.readlink(space) != os.readlink("/proc/self/ns/net"), "a namespace")
        line.check()
        shaping.batch("ip", [f"link set far netns {holder}"])
        _set_up("near", SERVER)
        computer = rig.daemon("computer", "--config", str(EXAMPLE / "edged.toml"), cores=ALL)
        address = f"{SERVER}:{free_port()}"
        flags = "--listen", address, "--insecure", "--no-db", "--computer", computer.address
        rig.start([*rig.python, *TWISTD, "edged-dispatcher", *flags], 2, ALL)
        wait_until(lambda: b"listening" in (rig.folder / "2.log").read_bytes(), "the dispatcher")
        with BlockingClient(address, token="") as local:
            wait_until(partial(_is_served, local), "the lambdas")
        os.sched_setaffinity(0, ALL)
        client = sys.executable, "-m", __spec__.name, "client", delay, *plan
        environment = os.environ | {"EDGED_DISPATCHER": address}
        subprocess.run(["nsenter", f"--net={space}", *client], env=environment, check=True)


def call(delay: str, rounds: str, seconds: str) -> None:
    """The client runs the example's own function, or calls the lambda that runs it."""
    _set_up("far", CLIENT)
    steps = runpy.run_path(str(EXAMPLE / "steps.py"))["faces_then_eyes"]
    rows = []
    for side in (1, 2):
        picture = _picture(side)
        ways = {"client": partial(steps, picture)}
        ways["function"] = partial(edged.call, "faces-then-eyes", picture)
        found = ways["client"]()
        assert found == json.loads(ways["function"]().output) and found["faces"]
        turns = {name: partial(median_delay, way) for name, way in ways.items()}
        delays = interleave(Plan(int(rounds), 3 * float(seconds), Path()), turns)
        figures = (spread(each * 1e3 for each in own) for own in delays.values())
        ratio = spread(ratios(delays["function"], delays["client"]), 2)
        rows.append((len(found["faces"]), f"{len(picture) / 1e3:.0f}", *figures, ratio))
    header = "faces", "kB", "the client drives, ms", "a function drives, ms", "ratio"
    print_table(f"25 Mb/s, and {float(delay) * 1e3:g} ms each way", header, rows)


def _is_served(client: BlockingClient) -> bool:
    with suppress(CallError):
        return bool(client.call("faces-then-eyes", _picture(1)))
    return False


def _set_up(device: str, address: str) -> None:
    up = f"link set {device} gso_max_segs {shaping.segments_at_once(BANDWIDTH)} up"
    shaping.batch("ip", [f"address add {address}/24 dev {device}", up])
    shaping.batch("tc", shaping.queue_commands(device, BANDWIDTH, 0.0))


def _picture(side: int) -> bytes:
    """The sample portrait, repeated in a square."""
    one, encoded = Image.open(ROOT / "edged/vision/astronaut.jpg"), io.BytesIO()
    square = Image.new("RGB", (side * one.width, side * one.height))
    for index in range(side * side):
        square.paste(one, (index % side * one.width, index // side * one.height))
    square.save(encoded, "JPEG", quality=90)
    return encoded.getvalue()


if __name__ == "__main__":
    if sys.argv[1] == "client":
        call(*sys.argv[2:])
    else:
        serve(*sys.argv[1:])
