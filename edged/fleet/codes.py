"""The code that `edged invite` prints: a hub's address, its authority's fingerprint and a secret.

It is base32, so that it survives shells and chat programs. A length and a checksum tell a code
that is cut short from one that is mistyped, before anything is sent.
"""

import base64
import re
import struct
import zlib
from typing import NamedTuple

from edged.errors import EdgedError

PREFIX = "edged1"
SECRET_SIZE = 16
_HEAD = struct.Struct(f">H?32s{SECRET_SIZE}s")
_MISTYPED = "the code is wrong: a character was changed or added, so copy it again"


class JoinCode(NamedTuple):
    admin: bool
    fingerprint: bytes
    secret: bytes
    address: str

    def encode(self) -> str:
        address = self.address.encode()
        body = _HEAD.pack(len(address), self.admin, self.fingerprint, self.secret) + address
        return PREFIX + _base32(body + zlib.crc32(body).to_bytes(4))


def parse_code(text: str) -> JoinCode:
    text = re.sub(r"""[\s"'`\ufeff\u200b]""", "", text).lower()
    if not (text.startswith(PREFIX) or (text and PREFIX.startswith(text))):
        raise EdgedError(f"that is not a code: `edged invite` prints one that starts with {PREFIX}")
    digits = text.removeprefix(PREFIX) if len(text) >= len(PREFIX) else ""
    if not re.fullmatch("[a-z2-7]{0,1000}", digits):
        raise EdgedError(_MISTYPED)
    data = base64.b32decode(digits + "a" * (-len(digits) % 8), casefold=True)
    size = _HEAD.size + int.from_bytes(data[:2])
    if size < _HEAD.size + 300 and len(digits) < len(_base32(bytes(size + 4))):
        raise EdgedError("the code is cut short: copy the whole line that `edged invite` printed")
    if len(data) >= size:
        _, admin, fingerprint, secret = _HEAD.unpack_from(data)
        code = JoinCode(admin, fingerprint, secret, data[_HEAD.size : size].decode(errors="ignore"))
        if code.encode() == text:
            return code
    raise EdgedError(_MISTYPED if len(digits) > 3 else "the code is cut short")


def _base32(data: bytes) -> str:
    return base64.b32encode(data).decode().rstrip("=").lower()
