"""A command's credentials for its hub. An administrator's are renewed as they are used."""

from contextlib import suppress
from pathlib import Path

from edged.errors import EdgedError
from edged.fleet import certificates
from edged.fleet.credentials import Credentials
from edged.fleet.tls import FleetTls
from edged.net.wire.control import ControlChannel
from edged.net.wire.identity import ADMIN
from edged.net.wire.operations import perform


class Login:
    def __init__(self, folder: Path) -> None:
        self._credentials = Credentials(folder)
        if self._credentials.problem:
            raise EdgedError(self._credentials.problem)
        self.tls = FleetTls(self._credentials)

    async def renew_if_due(self, channel: ControlChannel) -> None:
        credentials = self._credentials
        if credentials.identity.kind == ADMIN and credentials.renewal_in <= 0:
            key = certificates.new_key()
            request = {"request": certificates.signing_request(key)}
            with suppress(EdgedError, OSError):  # The next command will try again.
                credentials.renewed((await perform(channel, "renew", request))["certificate"], key)
