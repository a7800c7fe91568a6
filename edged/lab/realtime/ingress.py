"""Opens loopback addresses for calls into a run, and relays their connections to dispatchers."""

import json
import os
import socket
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from twisted.protocols.policies import LimitTotalConnectionsFactory
from twisted.protocols.portforward import ProxyClient, ProxyClientFactory, ProxyServer

from edged.files.output import MARK, write_file
from edged.lab.model import Scenario
from edged.net.wire.address import parse_address

FILE_NAME = "call-in.json"
MAX_CONNECTIONS = 64  # At each ingress address.

Inside = Callable[[], AbstractContextManager[object]]


@dataclass(frozen=True)
class CallIn:
    """A call to one of `addresses` travels as if a client on that node had made it."""

    addresses: Mapping[str, str]
    token_file: Path

    def publish(self, file: Path) -> None:
        content = {"made_by": MARK, "token_file": str(self.token_file), "nodes": self.addresses}
        draft = write_file(self.token_file.with_name(FILE_NAME), json.dumps(content).encode())
        draft.replace(file)  # Whoever is waiting for the file must not see half of it.


def dispatchers_behind(scenario: Scenario) -> dict[str, str]:
    """For each node that takes outside calls, the dispatcher that gets them."""
    return {**scenario.dispatcher_of} | {
        node: scenario.dispatcher_of.get(node, node) for node in scenario.dispatchers
    }


@contextmanager
def listen(scenario: Scenario) -> Iterator[dict[str, socket.socket]]:
    """Sockets on this machine's loopback. They stay there when handed to another namespace."""
    with ExitStack() as stack:
        yield {
            node: stack.enter_context(socket.create_server(("127.0.0.1", 0)))
            for node in dispatchers_behind(scenario)
        }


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
