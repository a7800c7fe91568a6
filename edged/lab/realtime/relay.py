"""Relays TCP connections from an ingress address to a dispatcher."""

import os
import socket
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

from twisted.protocols.policies import LimitTotalConnectionsFactory
from twisted.protocols.portforward import ProxyClient, ProxyClientFactory, ProxyServer

from edged.net.wire.address import parse_address

MAX_CONNECTIONS = 64  # At each ingress address.

Inside = Callable[[], AbstractContextManager[object]]


class _InnerEnd(ProxyClient):
    def connectionMade(self) -> None:
        transport: Any = self.transport
        transport.setTcpNoDelay(True)
        super().connectionMade()


class _InnerFactory(ProxyClientFactory):
    protocol = _InnerEnd
    noisy = False


class _OuterEnd(ProxyServer):
    clientProtocolFactory = _InnerFactory
    factory: Any

    def connectionMade(self) -> None:
        transport: Any = self.transport
        transport.setTcpNoDelay(True)
        with self.factory.inside():
            super().connectionMade()


class _RelayFactory(LimitTotalConnectionsFactory):
    protocol = _OuterEnd
    connectionLimit: Any = MAX_CONNECTIONS
    noisy = False

    def __init__(self, address: str, inside: Inside) -> None:
        target = parse_address(address)
        self.host, self.port, self.inside = target.host, target.port, inside


def relay(reactor: Any, descriptor: int, address: str, inside: Inside) -> None:
    """Join each connection that arrives at a listening socket to `address`."""
    os.set_blocking(descriptor, False)
    reactor.adoptStreamPort(descriptor, socket.AF_INET, _RelayFactory(address, inside))
