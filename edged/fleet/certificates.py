"""Makes and reads the fleet's certificates. A subject holds a kind, a name and an id."""

import hashlib
import ipaddress
import time
from collections.abc import Iterable
from datetime import UTC, datetime

import idna
from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from edged.errors import EdgedError
from edged.net.wire.identity import Identity

Key = ec.EllipticCurvePrivateKey
Certificate = x509.Certificate

BACKDATED = 86_400.0  # So that a clock may be this far behind the hub's.
_AUTHORITY_LIFETIME = 30 * 365 * 86_400.0
_PEM = serialization.Encoding.PEM
_FIELDS = (NameOID.ORGANIZATIONAL_UNIT_NAME, NameOID.COMMON_NAME, NameOID.SERIAL_NUMBER)


def new_key() -> Key:
    return ec.generate_private_key(ec.SECP256R1())


def to_pem(certificate: Certificate, key: Key | None = None) -> bytes:
    plain = serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    return certificate.public_bytes(_PEM) + (key.private_bytes(_PEM, *plain) if key else b"")


def read_certificate(pem: bytes) -> Certificate:
    return x509.load_pem_x509_certificate(pem)


def read_key(pem: bytes) -> Key:
    if not isinstance(key := serialization.load_pem_private_key(pem, None), Key):
        raise ValueError("the key is of another kind")
    return key


def fingerprint(certificate: Certificate) -> bytes:
    return hashlib.sha256(certificate.public_bytes(serialization.Encoding.DER)).digest()


def identity_of(certificate: Certificate) -> Identity:
    found = (certificate.subject.get_attributes_for_oid(field) for field in _FIELDS)
    return Identity(*(str(values[0].value) if values else "" for values in found))


def expiry(certificate: Certificate) -> float:
    return certificate.not_valid_after_utc.timestamp()


def renewal_time(certificate: Certificate) -> float:
    """After a third of its life, so that a machine can be off for the other two."""
    issued = certificate.not_valid_before_utc.timestamp() + BACKDATED
    return issued + (expiry(certificate) - issued) / 3


def signing_request(key: Key) -> str:
    """It proves that the sender has the key. The hub chooses all else in a certificate."""
    builder = x509.CertificateSigningRequestBuilder().subject_name(x509.Name([]))
    return builder.sign(key, hashes.SHA256()).public_bytes(_PEM).decode()


def requested_key(request: str) -> ec.EllipticCurvePublicKey:
    try:
        parsed = x509.load_pem_x509_csr(request.encode())
        key = parsed.public_key()
        is_usual = isinstance(key, ec.EllipticCurvePublicKey) and key.curve.name == "secp256r1"
        if is_usual and isinstance(key, ec.EllipticCurvePublicKey) and parsed.is_signature_valid:
            return key
    except (ValueError, UnsupportedAlgorithm, x509.InvalidVersion):
        pass
    raise EdgedError("the request for a certificate is not valid")


class Authority:
    def __init__(self, pem: bytes) -> None:
        self.certificate, self._key = read_certificate(pem), read_key(pem)

    @staticmethod
    def create() -> bytes:
        key = new_key()
        label = f"edged fleet {x509.random_serial_number():x}"[:24]
        name = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, label)])
        builder = _builder(name, name, key.public_key(), _AUTHORITY_LIFETIME, signs=True)
        return to_pem(builder.sign(key, hashes.SHA256()), key)

    def issue(
        self, who: Identity, key: ec.EllipticCurvePublicKey, hosts: Iterable[str], lifetime: float
    ) -> Certificate:
        """`hosts` are for clients such as curl. Daemons go by the subject."""
        subject = x509.Name(map(x509.NameAttribute, _FIELDS, who))
        builder = _builder(subject, self.certificate.subject, key, lifetime, signs=False)
        issuer = x509.AuthorityKeyIdentifier.from_issuer_public_key(self._key.public_key())
        builder = builder.add_extension(issuer, critical=False)
        uses = [ExtendedKeyUsageOID.CLIENT_AUTH]
        if names := [_host_name(host) for host in dict.fromkeys(hosts)]:
            uses.append(ExtendedKeyUsageOID.SERVER_AUTH)
            builder = builder.add_extension(x509.SubjectAlternativeName(names), critical=False)
        builder = builder.add_extension(x509.ExtendedKeyUsage(uses), critical=False)
        return builder.sign(self._key, hashes.SHA256())


def _builder(
    subject: x509.Name,
    issuer: x509.Name,
    key: ec.EllipticCurvePublicKey,
    lifetime: float,
    signs: bool,
) -> x509.CertificateBuilder:
    now = time.time()
    start, end = (datetime.fromtimestamp(t, UTC) for t in (now - BACKDATED, now + lifetime))
    usage = x509.KeyUsage(not signs, False, False, False, False, signs, signs, False, False)
    return (
        x509.CertificateBuilder(issuer, subject, key, x509.random_serial_number(), start, end)
        .add_extension(x509.BasicConstraints(signs, 0 if signs else None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key), critical=False)
    )


def _host_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host if host.isascii() else idna.encode(host).decode())
