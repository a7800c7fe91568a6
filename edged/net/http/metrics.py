"""The /metrics page. prometheus_client is loaded at the first scrape, to save memory until then."""

from collections.abc import Callable
from typing import Any

CONTENT_TYPE = b"Content-Type: text/plain; version=0.0.4; charset=utf-8\r\n"


class Metrics:
    def __init__(
        self, status: Callable[[], dict[str, Any]], connections: Callable[[], int]
    ) -> None:
        self._status = status
        self._connections = connections

    def render(self) -> bytes:
        from prometheus_client import generate_latest

        from edged.net.http.prometheus import StatusCollector

        status = self._status() | {"http_connections": self._connections()}
        return generate_latest(StatusCollector(status))
