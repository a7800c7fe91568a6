"""Addresses as users write them: HOST:PORT, [V6]:PORT or a Twisted endpoint string."""

import ipaddress
import re
from dataclasses import dataclass

from edged.calls import quoted
from edged.errors import EdgedError

OUTBOUND = "outbound"  # In place of the address of a daemon that cannot be reached.
_HOST_AND_PORT = re.compile(r"(?:\[(?P<v6>[^\]]+)\]|(?P<host>[\w.-]+)):(?P<port>[0-9]{1,9})", re.A)
_WHOLE_WITH_A_NUMBER = ("tcp", "tcp6", "ssl", "unix")  # But haproxy:6480 can only name a host.
_ENDPOINT_KINDS = (*_WHOLE_WITH_A_NUMBER, "tls", "systemd", "haproxy")


@dataclass(frozen=True)
class Address:
    """`host` is empty for an endpoint string."""

    text: str
    host: str = ""
    port: int = 0


def parse_address(text: str) -> Address:
    kind, colon, _ = text.lower().partition(":")
    match = _HOST_AND_PORT.fullmatch(text)
    if colon and kind in (_WHOLE_WITH_A_NUMBER if match else _ENDPOINT_KINDS):
        return Address(text)
    if match is None or (match["v6"] and ip_version(match["v6"]) != 6):
        raise EdgedError(
            f"{quoted(text)} is not an address: write HOST:PORT, [V6]:PORT or a Twisted endpoint"
        )
    if int(match["port"]) > 65535:
        raise EdgedError(f"{quoted(text)} is not an address: ports end at 65535")
    return Address(text, match["v6"] or match["host"], int(match["port"]))


def format_address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def ip_version(host: str) -> int | None:
    """None for a name."""
    try:
        return ipaddress.ip_address(host).version
    except ValueError:
        return None
