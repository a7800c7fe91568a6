"""Posts to URLs that callers have chosen, if the operator has listed their hosts."""

import io
import re
from collections.abc import Iterable
from types import SimpleNamespace
from typing import Any

from twisted.internet.defer import CancelledError
from twisted.internet.endpoints import wrapClientTLS
from twisted.internet.protocol import Protocol

from edged.calls import http_headers, quoted
from edged.errors import EdgedError
from edged.net.http.url import Url, parse_url
from edged.net.wire.connect import host_endpoint
from edged.net.wire.tls import Tls

TIMEOUT = 30.0
MAX_URL = 2048
_HOST = re.compile(r"(?:\[([0-9a-f:.]+)\]|((?:\*\.)?[a-z0-9_.-]+))(?::([0-9]{1,5}))?")

AllowedHost = tuple[str, int | None]  # With no port, any is allowed.


class CallbackFailed(EdgedError):
    def __init__(self, cause: str, final: bool = False) -> None:
        super().__init__(cause)
        self.final = final  # Whether trying again is of no use.


def parse_host(text: str) -> AllowedHost:
    if not (match := _HOST.fullmatch(text.strip().lower())):
        raise EdgedError(f"{quoted(text)} is not a host: write HOST, HOST:PORT or *.DOMAIN")
    return match[1] or match[2], int(match[3]) if match[3] else None


class CallbackSender:
    """It follows no redirect and uses no proxy, so a request goes only to the listed host."""

    def __init__(self, reactor: Any, allowed: Iterable[AllowedHost]) -> None:
        self._reactor = reactor
        self._allowed = tuple(allowed)
        self._tls = Tls()

    def check(self, text: str) -> Url:
        """Raises EdgedError unless the URL may be called."""
        if len(text) > MAX_URL:
            raise EdgedError(f"a URL has at most {MAX_URL} characters")
        url = parse_url(text)
        for host, port in self._allowed:
            is_below = host.startswith("*.") and url.host.endswith(host[1:])
            if (is_below or host == url.host) and port in (None, url.port):
                return url
        raise EdgedError(f"{quoted(url.authority)} is not listed with --callback-host")

    async def post(self, text: str, headers: http_headers.Pairs, body: bytes) -> None:
        """One try. Raises CallbackFailed unless the answer's status is 2xx."""
        from twisted.web import client  # Only now, to save memory until then.
        from twisted.web.http_headers import Headers

        try:
            url = self.check(text)
        except EdgedError as error:
            raise CallbackFailed(str(error), final=True) from None
        endpoint = host_endpoint(self._reactor, url.host, url.port)
        if url.secure:
            endpoint = wrapClientTLS(self._tls.client_options(url.host), endpoint)
        # The endpoint comes from the URL as it was checked, however Twisted might read it.
        endpoints = SimpleNamespace(endpointForURI=lambda _: endpoint)
        pool: Any = client.HTTPConnectionPool(self._reactor, persistent=False)
        pool._factory.noisy = False
        agent = client.Agent.usingEndpointFactory(self._reactor, endpoints, pool)
        head = Headers()
        for name, value in headers:
            head.addRawHeader(name, value)
        for name, value in http_headers.pairs(url.host_line + url.login):
            head.setRawHeaders(name, [value])
        address = b"http://callback" + url.target()
        asked = agent.request(b"POST", address, head, client.FileBodyProducer(io.BytesIO(body)))
        try:
            response = await asked.addTimeout(TIMEOUT, self._reactor, _late)
        except (CancelledError, CallbackFailed):
            raise
        except Exception as error:  # Connecting, TLS and parsing each have errors of their own.
            cause = next((each.value for each in getattr(error, "reasons", ())), error)
            raise CallbackFailed(f"no answer from {url.authority}: {cause}"[:300]) from None
        response.deliverBody(_HangUp())
        if not 200 <= (status := response.code) < 300:
            final = status < 500 and status not in (408, 429)
            raise CallbackFailed(f"{url.authority} answered with status {status}", final)


def _late(*_: object) -> None:
    raise CallbackFailed(f"no answer within {TIMEOUT:g} s")


class _HangUp(Protocol):
    transport: Any

    def connectionMade(self) -> None:
        self.transport.stopProducing()
