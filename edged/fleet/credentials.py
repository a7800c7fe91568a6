"""The certificate and key of a machine or an administrator, as files in a private folder."""

import time
from pathlib import Path

from edged.client.discovery import CA, CREDENTIALS
from edged.errors import EdgedError
from edged.files.private import write_private
from edged.fleet import certificates
from edged.fleet.certificates import Certificate, Key
from edged.net.wire.identity import ADMIN


class Credentials:
    def __init__(self, folder: Path) -> None:
        self.folder = folder.absolute()
        try:
            self.authority = certificates.read_certificate((folder / CA).read_bytes())
            pem = (folder / CREDENTIALS).read_bytes()
            self.certificate = certificates.read_certificate(pem)
            self.key = certificates.read_key(pem)
        except (OSError, ValueError, TypeError) as error:
            cause = getattr(error, "strerror", None) or "they are damaged"
            raise EdgedError(f"cannot read the credentials in {folder}: {cause}") from None
        self.identity = certificates.identity_of(self.certificate)

    @classmethod
    def save(
        cls, folder: Path, authority: Certificate, certificate: Certificate, key: Key
    ) -> "Credentials":
        """It blocks."""
        folder.mkdir(0o700, parents=True, exist_ok=True)
        write_private(folder / CREDENTIALS, certificates.to_pem(certificate, key))
        write_private(folder / CA, certificates.to_pem(authority))
        return cls(folder)

    def renewed(self, certificate: str, key: Key) -> "Credentials":
        parsed = certificates.read_certificate(certificate.encode())
        return self.save(self.folder, self.authority, parsed, key)

    @property
    def renewal_in(self) -> float:
        return certificates.renewal_time(self.certificate) - time.time()

    @property
    def problem(self) -> str:
        """Why no peer would accept them now, or nothing."""
        start, end = self.certificate.not_valid_before_utc, self.certificate.not_valid_after_utc
        if time.time() < start.timestamp():
            return (
                f"this machine's clock says {time.strftime('%F')}, which is before its certificate"
                f" was made in {start:%B %Y}: set the clock"
            )
        if time.time() < end.timestamp():
            return ""
        flag, command = (" --admin", "login") if self.identity.kind == ADMIN else ("", "join")
        return (
            f"the certificate of {self.identity.name} expired on {end:%F}, before it could be"
            f" renewed: run `edged invite{flag}` on the hub and `edged {command} CODE` here, or set"
            f" this machine's clock if today is not {time.strftime('%F')}"
        )
