"""Gives an emulated link its bandwidth and delay, by running ip, tc and wirefilter."""

import math
import os
import subprocess
import time
from collections.abc import Iterable, Iterator
from pathlib import Path

import psutil

from edged.errors import EdgedError
from edged.lab.realtime.children import Child

PACKET = 1514
QUEUE_PACKETS = 1000  # Linux's default for an Ethernet device.
SHORTEST_USER_SPACE_DELAY = 1e-3
TRY_HTB = ("tc", "qdisc", "add", "dev", "lo", "root", "htb")
TRY_NETEM = ("tc", "qdisc", "add", "dev", "lo", "root", "netem", "delay", "1ms")

# An idle link lets this much of its time's worth through at once. HTB's usual 15 kB would make
# small messages far too fast; with none, a link would lose every moment that its timer is late.
_BURST_TIME = 500e-6
_SEGMENTS_TIME = 200e-6
_MOST_SEGMENTS = 40
_START_TIME = 20.0
# Mininet gets a network of its own, with no way out, and so never touches the machine's. The
# driver is the first process of a namespace, so the kernel ends all the others with it.
ISOLATED = ("unshare", "--net", "--pid", "--mount-proc", "--fork", "--kill-child")


def has_netem() -> bool:
    return not refusal(*TRY_NETEM)


def queue_commands(device: str, bandwidth: float, netem_delay: float) -> Iterator[str]:
    """For `tc`, to shape what a device sends."""
    yield f"qdisc add dev {device} root handle 1: htb default 1"
    yield rate_command(device, bandwidth)
    leaf = f"qdisc add dev {device} parent 1:1"
    if netem_delay:
        # Its limit also counts the packets that are on their way.
        limit = QUEUE_PACKETS + math.ceil(2 * bandwidth * netem_delay / (8 * PACKET))
        yield f"{leaf} netem delay {netem_delay * 1e6:.0f}us limit {limit}"
    else:
        yield f"{leaf} pfifo limit {QUEUE_PACKETS}"


def rate_command(device: str, bandwidth: float) -> str:
    burst = max(1, round(bandwidth / 8 * _BURST_TIME))
    return (
        f"class replace dev {device} parent 1: classid 1:1 htb rate {bandwidth:.0f}bit"
        f" burst {burst} cburst {burst} quantum {PACKET}"
    )


def segments_at_once(bandwidth: float) -> int:
    """How many segments TCP may hand over as one, which HTB would then let through as one."""
    return max(1, min(_MOST_SEGMENTS, int(bandwidth / 8 * _SEGMENTS_TIME / PACKET)))


def start_delay_line(one: str, other: str, delay: float, scratch: Path) -> Child:
    """Two new tap devices, and a wirefilter that holds each packet between them for a time."""
    # wirefilter splits its argument at the first colon, but can read a plug's name from a file.
    plug = scratch / f"{one}.plug"
    plug.write_text(f"tap://{one}\n")
    command = ["wirefilter", "-v", f"./{plug.name}:tap://{other}", "-d", f"{delay * 1e3:.3f}"]
    log = scratch / "wirefilter.log"
    child = Child("a wirefilter, which delays a link,", command, log, folder=str(scratch))
    give_up_at = time.monotonic() + _START_TIME
    while not {one, other} <= psutil.net_if_addrs().keys():
        child.check()
        if time.monotonic() > give_up_at:
            raise EdgedError(f"wirefilter made no tap devices within {_START_TIME:g} s")
        time.sleep(0.005)
    return child


def search_path() -> str:
    """`su` and virtual environments can leave out the folders that hold root's tools."""
    return os.pathsep.join([os.environ.get("PATH", os.defpath), "/usr/sbin", "/sbin"])


def batch(program: str, lines: Iterable[str]) -> None:
    """Give `ip` or `tc` many commands at once, in this thread's network namespace."""
    script = "".join(f"{line}\n" for line in lines)
    done = subprocess.run([program, "-batch", "-"], input=script, capture_output=True, text=True)
    if done.returncode:
        raise EdgedError(f"{program} failed: {' '.join(done.stderr.split())}")


def refusal(*command: str) -> str:
    """What a command says if it fails in namespaces of its own."""
    env = os.environ | {"PATH": search_path()}
    done = subprocess.run([*ISOLATED, *command], env=env, capture_output=True, text=True)
    return (done.stderr.strip() or f"status {done.returncode}") if done.returncode else ""
