"""Makes the executor of an `http` or `server` lambda."""

import os
import re
from collections.abc import Callable
from functools import partial
from typing import Any

from edged.calls import Offer, Reply, Request
from edged.computer.server_config import Command, HttpLambda, ServerLambda
from edged.computer.servers.client import Client
from edged.computer.servers.post import post
from edged.computer.servers.relay import relay
from edged.computer.servers.supervisor import Supervisor
from edged.computer.workers.home import Home
from edged.computer.workers.sources import gather
from edged.system.clock import Cancellable


class UrlExecutor:
    """For a server that runs already. Connections are opened as calls need them."""

    ready = True
    problem = ""

    def __init__(
        self, client: Client, send: Callable[[Client, Request, Reply], Cancellable | None]
    ) -> None:
        self.pids: list[int] = []
        self.on_change: Callable[[], object] = lambda: None
        self._client = client
        self._send = send

    def start(self) -> None:
        pass

    def execute(self, request: Request, done: Reply) -> Cancellable | None:
        return self._send(self._client, request, done)

    def stop(self) -> None:
        self._client.stop()


def make_executor(
    name: str, settings: HttpLambda | ServerLambda, reactor: Any, home: Home
) -> tuple[UrlExecutor | Supervisor, Offer]:
    """Raises EdgedError if a file of its `env` cannot be read."""
    is_server = isinstance(settings, ServerLambda)
    offer = Offer(name, workers=settings.workers, retry=settings.retry, http=is_server)
    if isinstance(settings, HttpLambda):
        client = Client(reactor, settings.url, settings.timeout, settings.retry)
        return UrlExecutor(client, post), offer
    if isinstance(settings.server, Command):
        return Supervisor(name, settings, settings.server, reactor, home), offer
    client = Client(reactor, settings.server, settings.timeout, settings.retry)
    return UrlExecutor(client, partial(relay, settings)), offer


def fingerprint(settings: HttpLambda | ServerLambda) -> object:
    """What its settings name on the disk, so that a reload sees a change. It may raise."""
    if isinstance(settings, ServerLambda) and isinstance(settings.server, Command):
        return settings.server.env.read(), _code(settings.server)
    return None


def _code(command: Command) -> dict[str, object]:
    """What its words name as a file or a Python module, and what those import."""
    words = re.findall(r"[^\s=:]+", " ".join(command.arguments))
    paths = [command.folder / word for word in words]
    folders = [command.folder, *filter(os.path.isdir, paths)]
    found: dict[str, object] = {}
    for word, path in zip(words, paths, strict=True):
        if path.suffix == ".py":
            found |= gather(path.stem, [path.parent, *folders])
        elif os.path.isfile(path):
            found[word] = os.path.getsize(path), os.path.getmtime(path)
        elif word.replace(".", "").isidentifier():
            found |= gather(f"{word}.__main__", folders)  # With the packages that it is in.
    return found
