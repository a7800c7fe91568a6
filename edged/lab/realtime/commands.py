"""Runs the system's network tools, `ip` and `tc`."""

import os
import subprocess
from collections.abc import Iterable

from edged.errors import EdgedError

# Mininet gets a network of its own, with no way out, and so never touches the machine's. The
# driver is the first process of a namespace, so the kernel ends all the others with it.
ISOLATED = ("unshare", "--net", "--pid", "--mount-proc", "--fork", "--kill-child")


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
