"""Where a lambda's server is, and the targets that a caller may reach there."""

import base64
import re
import unicodedata
from dataclasses import dataclass, field
from urllib.parse import quote, unquote_to_bytes, urlsplit

from edged.errors import EdgedError
from edged.net.wire.address import ip_version

_KEPT = "%/:?&=@[]!$'()*+,;"
_MOST_DECODINGS = 4
_WIDE_ESCAPE = re.compile(rb"%u([0-9a-f]{4})", re.IGNORECASE)
_OVERLONG = re.compile(rb"(?:\xc0|\xe0\x80|\xf0\x80\x80)([\x80-\xbf])|\xc1([\x80-\xbf])")
# Some servers take \ for /, cut a segment at ; or a zero byte, or trim its spaces and dots.
_PARENT = re.compile(r"[/\\]\s*\.\s*\.[.\s]*(?:[/\\;?#\0]|$)")


@dataclass(frozen=True, slots=True)
class Url:
    secure: bool
    host: str
    port: int
    authority: str  # The host and port as they were written, for a Host header and for messages.
    path: bytes = b"/"
    query: bytes = field(default=b"", repr=False)
    login: bytes = field(default=b"", repr=False)  # An Authorization line.

    @property
    def is_named(self) -> bool:
        """Whether its host could be one of several that one server tells apart."""
        return self.host != "localhost" and ip_version(self.host) is None

    @property
    def host_line(self) -> bytes:
        return b"Host: %b\r\n" % self.authority.encode()

    def target(self, rest: bytes = b"") -> bytes:
        """With a caller's path and query after its own."""
        path, mark, query = rest.partition(b"?")
        path = self.path.removesuffix(b"/") + path if path else self.path
        if self.query:
            return b"%b?%b%b%b" % (path, self.query, b"&" if query else b"", query)
        return path + mark + query


def parse_url(text: str) -> Url:
    """Errors do not repeat the URL, which may hold a password."""
    try:
        url = urlsplit(text.strip())
        port = url.port
    except ValueError:
        raise EdgedError("its host or port makes no sense; write http://HOST:PORT/PATH") from None
    if url.scheme not in ("http", "https"):
        raise EdgedError("it must begin with http:// or https://")
    if not url.hostname or port == 0:
        raise EdgedError("it needs a host, and a port other than 0")
    if not (url.netloc.isascii() and url.netloc.isprintable()) or " " in url.netloc:
        raise EdgedError("its host must be in ASCII, without spaces")
    if not all(0 < len(label) < 64 for label in url.hostname.removesuffix(".").split(".")):
        raise EdgedError("each part of its host's name must have 1 to 63 characters")
    login = b""
    if url.username is not None:
        pair = unquote_to_bytes(f"{url.username}:{url.password or ''}")
        login = b"Authorization: Basic %b\r\n" % base64.b64encode(pair)
    secure = url.scheme == "https"
    return Url(
        secure,
        url.hostname,
        port or (443 if secure else 80),
        url.netloc.rpartition("@")[2],
        quote(url.path or "/", _KEPT).encode(),
        quote(url.query, _KEPT).encode(),
        login,
    )


def may_climb(target: bytes) -> bool:
    """Whether any server, however it decodes a path, could find a `..` segment in this one."""
    path = target.partition(b"?")[0]
    for _ in range(_MOST_DECODINGS):
        text = unicodedata.normalize("NFKC", path.decode(errors="replace"))
        if _PARENT.search(text):
            return True
        decoded = _WIDE_ESCAPE.sub(_narrow, path)
        decoded = _OVERLONG.sub(_shortest, unquote_to_bytes(decoded))
        if decoded == path:
            return False
        path = decoded
    return True


def _narrow(escape: re.Match[bytes]) -> bytes:
    return chr(int(escape[1], 16)).encode(errors="replace")


def _shortest(overlong: re.Match[bytes]) -> bytes:
    return bytes([overlong[1][0] & 0x3F if overlong[1] else overlong[2][0] & 0x3F | 0x40])
