"""Opens and publishes the loopback addresses at which other programs can call into a run."""

import json
import socket
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from edged.files.output import MARK, write_file
from edged.lab.model import Scenario

FILE_NAME = "call-in.json"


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
