"""Reads and writes the small part of the POSIX tar format that a version uses.

Python's tarfile reads an extended header whole, however long it claims to be, and has no public
way to bound it. It also takes seconds over a folder of many small files.
"""

import struct
import tarfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import BinaryIO

FILE, FOLDER, LINK = tarfile.REGTYPE, tarfile.DIRTYPE, tarfile.SYMTYPE
MAX_DATA = 2**21
_MAX_EXTENDED = 16 * 1024
_BLOCK = 512
_HEADER = struct.Struct("100s8s16x12s12x8sc100s255x")  # Name, mode, size, checksum, kind, link.
_CHECKSUM = slice(148, 156)


@dataclass(slots=True)
class Member:
    name: str
    kind: bytes = FILE
    executable: bool = False
    link: str = ""
    data: bytes = b""
    extended: dict[str, str] = field(default_factory=dict)


def _header(member: Member) -> bytes:
    info = tarfile.TarInfo(member.name)
    info.type, info.linkname, info.size = member.kind, member.link, len(member.data)
    info.mode, info.pax_headers = 0o755 if member.executable else 0o644, member.extended
    return info.tobuf(tarfile.PAX_FORMAT, "utf-8")


_PLAIN = [_header(Member("", executable=executable)) for executable in (False, True)]


def write(file: BinaryIO, member: Member) -> None:
    name, size = member.name, len(member.data)
    if member.kind == FILE and not member.extended and name.isascii() and len(name) <= 100:
        header = bytearray(_PLAIN[member.executable])
        header[: len(name)], header[124:135] = name.encode(), b"%011o" % size
        header[_CHECKSUM] = b"%06o\0 " % _checksum(header)
        file.write(header)
    else:
        file.write(_header(member))
    file.write(member.data + bytes(-size % _BLOCK))


def end(file: BinaryIO) -> None:
    file.write(bytes(2 * _BLOCK + -(file.tell() + 2 * _BLOCK) % tarfile.RECORDSIZE))


def read(file: BinaryIO) -> Iterator[Member]:
    """Raises ValueError."""
    extended: dict[str, str] = {}
    while (header := _exactly(file, _BLOCK)) != bytes(_BLOCK):
        name, mode, digits, checksum, kind, link = _HEADER.unpack(header)
        if int(checksum.rstrip(b"\0 "), 8) != _checksum(header):
            raise ValueError("a header has a wrong checksum")
        size = int(digits.rstrip(b"\0 "), 8)
        if not 0 <= size <= (MAX_DATA if kind == FILE else _MAX_EXTENDED):
            raise ValueError("a header or a file has an impossible length")
        data = _exactly(file, size + -size % _BLOCK)[:size]
        if kind == tarfile.XHDTYPE and not extended:
            extended = _records(data)
            continue
        name = extended.pop("path", "") or _text(name.partition(b"\0")[0])
        link = extended.pop("linkpath", "") or _text(link.partition(b"\0")[0])
        name = name.removesuffix("/") if kind == FOLDER else name
        yield Member(name, kind, bool(int(mode.rstrip(b"\0 "), 8) & 0o100), link, data, extended)
        extended = {}


def _records(data: bytes) -> dict[str, str]:
    """Each is "LENGTH KEY=VALUE" and a line end."""
    records = {}
    while data:
        digits = data.partition(b" ")[0]
        if not len(digits) < (length := int(digits)) <= len(data):
            raise ValueError("an extended header has a wrong length")
        key, _, value = _text(data[len(digits) + 1 : length - 1]).partition("=")
        records[key], data = value, data[length:]
    return records


def _checksum(header: bytes | bytearray) -> int:
    """The sum of its bytes, with spaces for its own. Adler-32 holds one more than a short sum."""
    parts = header[:148], header[156:400], header[400:]
    return 8 * ord(" ") + sum([(zlib.adler32(part) & 0xFFFF) - 1 for part in parts])


def _exactly(file: BinaryIO, size: int) -> bytes:
    if len(data := file.read(size)) < size:
        raise ValueError("it ends too soon")
    return data


def _text(data: bytes) -> str:
    return data.decode("utf-8", "surrogateescape")
