"""The library that applications import to call lambdas."""

import importlib
from typing import TYPE_CHECKING, Any

from edged.worker.results import (
    BadInput,
    CallError,
    DeadlineExceeded,
    Failed,
    Overloaded,
    Result,
    Unauthorized,
    Unavailable,
    UnknownLambda,
)

if TYPE_CHECKING:
    from edged.client.blocking import BlockingClient
    from edged.client.jobs import Job
    from edged.client.on_asyncio import AsyncClient
    from edged.client.on_twisted import Client

__all__ = [
    "AsyncClient",
    "BadInput",
    "BlockingClient",
    "CallError",
    "Client",
    "DeadlineExceeded",
    "Failed",
    "Job",
    "Overloaded",
    "Result",
    "Unauthorized",
    "Unavailable",
    "UnknownLambda",
]

# Imported when first named, since the lab uses this package with no network at all.
_MODULES = {
    "AsyncClient": "on_asyncio",
    "BlockingClient": "blocking",
    "Client": "on_twisted",
    "Job": "jobs",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
