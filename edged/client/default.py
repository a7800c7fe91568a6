"""The client behind `edged.call` outside a lambda. It uses the fleet that the commands would."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial

from edged.calls import Request
from edged.calls.http_headers import nested_http
from edged.client.blocking import BlockingClient
from edged.client.discovery import default_dispatchers, find_fleet
from edged.errors import EdgedError
from edged.net.wire.access import read_token
from edged.worker.nested import Done
from edged.worker.results import CallError, Result, Unavailable

_lock = threading.Lock()
_MAX_CLIENTS = 8


class _Client(BlockingClient):
    def send(self, request: Request) -> Future[Result]:
        async def run() -> Result:
            return (await self._client._finish(request, True)).result()

        return self._schedule(run)


_clients: dict[object, _Client] = {}


def start(
    name: str, body: bytes, kind: str, timeout: float, done: Done, waits: bool
) -> Callable[[], object]:
    """As `NestedCalls.start`."""
    request = Request(name, body, len(body), 0, timeout, http=nested_http(name, kind))
    future = _client().send(request)
    future.add_done_callback(partial(_ended, done))
    return future.cancel


def _ended(done: Done, future: Future[Result]) -> None:
    if not future.cancelled():
        try:
            done(future.result())
        except CallError as error:
            done(error)
        except EdgedError as error:
            done(Unavailable(str(error)))


def _client() -> _Client:
    """Found anew for each call, as a test may start one fleet after another."""
    addresses, token = default_dispatchers(), read_token(None)
    ca, certificate = find_fleet().tls_for(addresses[0]) or (None, None)
    key = os.getpid(), tuple(addresses), token, ca and os.path.abspath(ca)
    with _lock:
        if key not in _clients:
            if len(_clients) >= _MAX_CLIENTS:
                _clients.pop(next(iter(_clients))).close()
            _clients[key] = _Client(addresses, token=token, tls_ca=ca, tls_cert=certificate)
        return _clients[key]
