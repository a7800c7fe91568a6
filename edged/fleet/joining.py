"""Exchanges a code for a certificate. It blocks, since commands do it before anything else."""

import json
import socket
import ssl
import time
from pathlib import Path
from typing import Any

from google.protobuf.message import DecodeError

from edged.client.discovery import FLEET
from edged.errors import EdgedError
from edged.files.output import printable
from edged.files.private import write_private
from edged.fleet import certificates
from edged.fleet.certificates import BACKDATED
from edged.fleet.codes import JoinCode
from edged.fleet.credentials import Credentials
from edged.net.wire import codec
from edged.net.wire import edged_pb2 as pb
from edged.net.wire.address import parse_address
from edged.net.wire.identity import HUB
from edged.net.wire.operations import Json, parse_object

PATIENCE = 5.0
_MOST = 2**16  # Bytes in an answer.


def join(code: JoinCode, folder: Path, **facts: Any) -> Credentials:
    """The secret goes only to a hub that has shown a certificate from the code's authority."""
    folder.mkdir(0o700, parents=True, exist_ok=True)
    write_private(folder / ".trial", b"")  # A code must not be spent on a full or locked folder.
    (folder / ".trial").unlink()
    authority = _fetch_authority(code)
    key = certificates.new_key()
    facts |= {"secret": code.secret.hex(), "request": certificates.signing_request(key)}
    answer = _ask(code.address, authority, "join", facts)
    addresses = {"controller": code.address, "dispatcher": answer["dispatcher"]}
    write_private(folder / FLEET, json.dumps(addresses).encode())
    certificate = certificates.read_certificate(answer["certificate"].encode())
    return Credentials.save(folder, authority, certificate, key)


def _fetch_authority(code: JoinCode) -> certificates.Certificate:
    answer = _ask(code.address, None, "authority", {})
    try:
        authority = certificates.read_certificate(str(answer["authority"]).encode())
        then = time.gmtime(hub_time := float(answer["time"]))
    except (KeyError, TypeError, ValueError, OverflowError, OSError):
        raise _not_a_hub(code.address) from None
    if certificates.fingerprint(authority) != code.fingerprint:
        raise EdgedError(
            f"the hub at {code.address} is not the one that made this code, so nothing was sent"
            " to it: ask for a new code"
        )
    if abs(hub_time - time.time()) > BACKDATED / 2:
        ours, its = (time.strftime("%F %H:%M UTC", each) for each in (time.gmtime(), then))
        raise EdgedError(
            f"this machine's clock says {ours}, and the hub's says {its}: set the one that is"
            " wrong, and use the code again"
        )
    return authority


def _ask(address: str, authority: certificates.Certificate | None, name: str, facts: Json) -> Json:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False  # The hub is known by its certificate's subject.
    if authority is None:
        context.verify_mode = ssl.CERT_NONE
    else:
        context.load_verify_locations(cadata=certificates.to_pem(authority).decode())
    place = parse_address(address)
    try:
        bare = socket.create_connection((place.host, place.port), PATIENCE)
    except (OSError, UnicodeError) as error:
        raise EdgedError(
            f"cannot reach the hub at {address}: {getattr(error, 'strerror', None) or error}; check"
            f" that it is up, and that port {place.port} is open to this machine"
        ) from None
    try:
        bare.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with bare, context.wrap_socket(bare) as connection, connection.makefile("rb") as stream:
            if authority is not None and _kind(connection) != HUB:
                raise _not_a_hub(address)
            facts = facts | {"host": connection.getsockname()[0]}
            asked = pb.Operation(name=name, arguments=json.dumps(facts).encode())
            connection.sendall(codec.control_frame(pb.Frame(id=1, join=asked)))
            size = min(int.from_bytes(stream.read(4)), _MOST)
            response = pb.Frame.FromString(stream.read(size)).response
    except TimeoutError:
        raise EdgedError(f"the hub at {address} did not answer within {PATIENCE:g} s") from None
    except (OSError, DecodeError):
        raise _not_a_hub(address) from None
    if response.code != pb.OK:
        refusal = printable(response.message)
        raise EdgedError(refusal) if authority and refusal else _not_a_hub(address)
    return parse_object(response.output)


def _kind(connection: ssl.SSLSocket) -> str:
    pem = ssl.DER_cert_to_PEM_cert(connection.getpeercert(binary_form=True) or b"")
    return certificates.identity_of(certificates.read_certificate(pem.encode())).kind


def _not_a_hub(address: str) -> EdgedError:
    return EdgedError(f"what answers at {address} is not the hub that made this code")
