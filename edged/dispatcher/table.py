"""The last table that the controller gave, kept on disk for a restart while it is down."""

import os
from collections.abc import Callable
from pathlib import Path

from google.protobuf import json_format
from twisted.internet.defer import Deferred
from twisted.internet.task import deferLater
from twisted.internet.threads import deferToThread

from edged.calls import Announcement
from edged.daemon.base import Daemon
from edged.errors import EdgedError
from edged.net.wire import codec
from edged.net.wire import edged_pb2 as pb
from edged.system.throttled_log import ThrottledLog

SAVE_DELAY = 0.2


class TableFile:
    def __init__(
        self, path: Path, controller: str, daemon: Daemon, table: Callable[[], list[Announcement]]
    ) -> None:
        self.remembered = load_table(path, controller)
        self._path = path
        self._controller = controller
        self._daemon = daemon
        self._table = table
        self._log = ThrottledLog(daemon.clock, "edged.dispatcher")
        self._changed = False
        self._saving: Deferred[None] | None = None

    def save_soon(self) -> None:
        self._changed = True
        if self._saving is None:
            self._saving = Deferred.fromCoroutine(self._keep_saving())

    async def close(self) -> None:
        if self._saving is not None:
            await self._saving

    async def _keep_saving(self) -> None:
        while self._changed:
            await deferLater(self._daemon.reactor, SAVE_DELAY)
            self._changed = False
            table = self._table()
            try:
                if table != self.remembered:
                    await deferToThread(_save, self._path, self._controller, table)
                    self.remembered = table
            except OSError as error:
                self._log.warn(f"cannot save {self._path}: {error.strerror}")
        self._saving = None


def load_table(path: Path, controller: str) -> list[Announcement]:
    """Empty if the file is missing or empty, or came from another controller."""
    try:
        heading, _, body = path.read_text("utf-8").partition("\n")
        if (heading or body) and not heading.startswith(_heading("")):
            advice = "delete it, or name another with --table"
            raise EdgedError(f"{path} is not a dispatcher's table: {advice}")
        if heading != _heading(controller):
            return []
        table = json_format.Parse(body, pb.Membership(), ignore_unknown_fields=True)
        return [codec.read_announcement(message) for message in table.joined]
    except FileNotFoundError:
        return []
    except PermissionError as error:
        raise EdgedError(f"{path}: no permission to read it") from error
    except (OSError, ValueError, json_format.ParseError, codec.Malformed) as error:
        raise EdgedError(f"{path} is not a readable table ({error}): delete it") from error


def _save(path: Path, controller: str, table: list[Announcement]) -> None:
    """Replaces the file in one step, so that a crash leaves the old one or the new."""
    joined = [codec.announcement_message(announcement) for announcement in table]
    body = json_format.MessageToJson(pb.Membership(joined=joined), indent=None)
    draft = path.with_name(f"{path.name}.{os.getpid()}")
    try:
        with draft.open("w", encoding="utf-8") as file:
            file.write(f"{_heading(controller)}\n{body}\n")
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _heading(controller: str) -> str:
    return f"edged table 1 from {controller}"
