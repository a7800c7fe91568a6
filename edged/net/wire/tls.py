"""TLS settings, read from PEM files."""

import functools
from collections.abc import Callable
from typing import Any

import idna
from twisted.internet.interfaces import IOpenSSLClientConnectionCreator
from twisted.python.failure import Failure
from zope.interface import implementer

from edged.errors import EdgedError
from edged.files.text import read_text
from edged.net.wire.address import ip_version


@implementer(IOpenSSLClientConnectionCreator)
class _VerifiedHost:
    """As Twisted's `optionsForClientTLS`, which refuses a name with `_`."""

    def __init__(self, context: Any, host: str) -> None:
        self._context = context
        self._is_name = ip_version(host) is None
        self._host = host if host.isascii() else idna.encode(host).decode()

    def clientConnectionForTLS(self, tlsProtocol: Any) -> Any:
        from OpenSSL import SSL
        from service_identity import CertificateError, VerificationError, cryptography

        def verify(connection: Any, certificate: Any, number: int, depth: int, signed: int) -> bool:
            if depth or not signed:
                return bool(signed)
            try:
                check(certificate.to_cryptography(), self._host)
            except (CertificateError, VerificationError, ValueError):
                tlsProtocol.failVerification(Failure())
                return False
            return True

        check: Callable[[Any, str], None] = cryptography.verify_certificate_ip_address
        connection = SSL.Connection(self._context)
        connection.set_app_data(tlsProtocol)
        connection.set_verify(SSL.VERIFY_PEER, verify)
        if self._is_name:
            check = cryptography.verify_certificate_hostname
            connection.set_tlsext_host_name(self._host.encode())
        return connection


class Tls:
    """With `cert`, listeners use TLS. With `ca`, outgoing connections do, and verify the peer.

    With `mutual`, listeners also demand a certificate that `ca` has signed.
    """

    verifies_host = True

    def __init__(
        self,
        ca: str | None = None,
        cert: str | None = None,
        key: str | None = None,
        mutual: bool = False,
    ) -> None:
        if key and not cert:
            raise EdgedError("a TLS key needs its certificate (--tls-cert)")
        if mutual and not (ca and cert):
            raise EdgedError("mutual TLS needs a certificate (--tls-cert) and a CA (--tls-ca)")
        self.listens = bool(cert)
        self.connects = bool(ca)
        self._mutual = mutual
        self._trust_root = _trust_root(ca) if ca else None
        self._chain = _certificates(cert) if cert else []
        self._key = _private_key(key or cert, self._chain[0]) if cert else None

    def client_options(self, host: str) -> Any:
        """For `wrapClientTLS`. With no `ca`, the system's authorities are trusted."""
        from twisted.internet import endpoints
        from twisted.protocols.tls import TLSMemoryBIOFactory

        # The module lacks this if it was imported without OpenSSL, as under `edged up`.
        vars(endpoints)["TLSMemoryBIOFactory"] = TLSMemoryBIOFactory
        return _VerifiedHost(self._client_context, host)

    @functools.cached_property
    def _client_context(self) -> Any:
        from twisted.internet import ssl

        return self._options(self._trust_root or ssl.platformTrust()).getContext()

    def server_options(self) -> Any:
        return self._options(self._trust_root if self._mutual else None)

    def _options(self, trust_root: Any) -> Any:
        from twisted.internet import ssl

        own, *chain = [certificate.original for certificate in self._chain] or [None]
        extra = chain or None  # Twisted refuses even an empty chain without a certificate.
        return ssl.CertificateOptions(self._key, own, extraCertChain=extra, trustRoot=trust_root)


# The imports below are slow, so they wait until TLS is asked for.


def _certificates(path: str) -> list[Any]:
    from cryptography import x509
    from OpenSSL.crypto import X509
    from twisted.internet.ssl import Certificate

    try:
        found = x509.load_pem_x509_certificates(read_text(path).encode())
    except ValueError as error:
        raise EdgedError(f"{path} holds no PEM certificate") from error
    return [Certificate(X509.from_cryptography(certificate)) for certificate in found]


def _trust_root(path: str) -> Any:
    from twisted.internet.ssl import trustRootFromCertificates

    return trustRootFromCertificates(_certificates(path))


def _private_key(path: str, certificate: Any) -> Any:
    from cryptography.hazmat.primitives.serialization import load_pem_private_key
    from OpenSSL.crypto import PKey

    try:
        key: Any = load_pem_private_key(read_text(path).encode(), password=None)
    except (TypeError, ValueError) as error:
        raise EdgedError(f"{path} holds no PEM private key without a password") from error
    if key.public_key() != certificate.original.to_cryptography().public_key():
        raise EdgedError(f"the key in {path} does not belong to the certificate")
    return PKey.from_cryptography_key(key)
