"""The secrets that the controller has given this computer, saved for a restart without it."""

from collections.abc import Collection, Iterable

from twisted.logger import Logger

from edged.daemon.document import Document
from edged.deployment.disk import Disk
from edged.errors import EdgedError

FILE = "secrets.json"

log = Logger("edged")


class SecretCache:
    def __init__(self, disk: Disk) -> None:
        self.values: dict[str, str] = {}  # Replaced whole, and never changed in place.
        self._given: Collection[str] = ()
        self._disk = disk
        self._saved: Document | None = None

    def load(self) -> None:
        """This blocks. Call it once the disk is claimed."""
        path = self._disk.folder / FILE
        try:
            self._saved = Document(path)
        except EdgedError:
            log.warn("{path} cannot be read, so the controller must send it again", path=path)
            path.unlink()
            self._saved = Document(path)
        self.values = self._saved.data | self.values

    def receive(self, values: dict[str, str]) -> None:
        """The others stay while a lambda needs them, as the controller may have lost its disk."""
        self._given, self.values = values.keys(), self.values | values

    def pick(self, names: Iterable[str]) -> dict[str, str]:
        return {name: self.values[name] for name in names if name in self.values}

    async def save(self, needed: Iterable[str]) -> None:
        """Delete the values that are neither needed nor among those last given."""
        self.values = self.pick({*needed, *self._given})
        if self._saved is not None:
            async with self._saved.change() as draft:
                draft.clear()
                draft.update(self.values)
