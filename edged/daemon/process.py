"""Tunes a daemon's process: its imports, its limit on open files, and its use of memory."""

import contextlib
import ctypes
import gc
import importlib
import resource
import sys

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_KEPT = 32 * 2**20


def import_twisted_without_tls() -> None:
    """Twisted loads OpenSSL if it can. This leaves that to `Tls`, which loads it on first use."""
    sys.modules["OpenSSL"] = None  # type: ignore[assignment]
    for name in ("reactor", "endpoints"):
        importlib.import_module(f"twisted.internet.{name}")
    del sys.modules["OpenSSL"]


def raise_file_limit(wanted: int) -> int:
    """Returns the limit that is then in force."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, wanted)), hard))
    return resource.getrlimit(resource.RLIMIT_NOFILE)[0]


def tune_memory() -> None:
    # A full collection would otherwise walk every imported module, in the middle of a call.
    gc.freeze()
    gc.set_threshold(20_000)  # Calls leave few cycles, and a large table is many young objects.
    # glibc would hand a long frame's memory back to the kernel and fault it in again for the
    # next, which costs twice as much as forwarding it.
    with contextlib.suppress(AttributeError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, _KEPT)
        mallopt(_M_TRIM_THRESHOLD, 2 * _KEPT)


def release_memory() -> None:
    """Give back the holes that long frames leave in the heap, which can add up to 90 MB."""
    with contextlib.suppress(AttributeError):
        ctypes.CDLL(None).malloc_trim(0)
