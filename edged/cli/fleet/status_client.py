"""Fetches the statuses of daemons, on an asyncio loop."""

import asyncio
import json
import ssl
from collections.abc import Iterable, Sequence
from contextlib import closing
from typing import Any

from edged.client.asyncio_io import LoopClock, connector, tls_context
from edged.client.settings import Settings
from edged.errors import EdgedError
from edged.net.wire.address import OUTBOUND
from edged.net.wire.connection import Wire
from edged.net.wire.control import ControlClient, no_questions

MAX_FOLLOWED = 256  # Daemons that are asked because another lists them.

# A daemon's own status with "asked" and "up" added, or else those two and "error".
Status = dict[str, Any]


async def fetch_statuses(
    settings: Settings, kinds: Sequence[str] = ("dispatchers",)
) -> list[Status]:
    """The daemons at `settings.addresses`, and then those of these kinds that they list."""
    wire = Wire(LoopClock(), settings.name, settings.token or "", settings.max_frame)
    tls = tls_context(*settings.tls_files)

    async def ask_all(addresses: Iterable[str]) -> list[Status]:
        return await asyncio.gather(*(_ask(wire, a, tls, settings.timeout) for a in addresses))

    statuses = await ask_all(settings.addresses)
    known = {str(status.get(key)) for status in statuses for key in ("asked", "address")}
    found = (address for kind in kinds for status in statuses for address in _listed(status, kind))
    listed = dict.fromkeys(address for address in found if address and address not in known)
    return statuses + await ask_all(list(listed)[:MAX_FOLLOWED])


async def _ask(wire: Wire, address: str, tls: ssl.SSLContext | None, timeout: float) -> Status:
    try:
        client = ControlClient(wire, connector(address, tls), address, 2 * timeout, no_questions)
        asked = client.welcomed.addCallback(lambda _: client.status())
        with closing(client.link):
            answer = await asyncio.wait_for(asked.asFuture(asyncio.get_running_loop()), timeout)
        return {**json.loads(answer.data), "asked": address, "up": True}
    except EdgedError as error:
        cause = str(error).removeprefix(f"{address}: ")
    except TimeoutError:
        cause = f"no answer within {timeout:g} s"
    except (ValueError, TypeError, RecursionError):
        cause = "its status is not a JSON object"
    return {"asked": address, "up": False, "error": cause}


def _listed(status: Status, kind: str) -> list[str]:
    try:
        return [str(daemon["address"]) for daemon in status[kind] if daemon["address"] != OUTBOUND]
    except (KeyError, TypeError):
        return []
