"""Chooses the dispatcher that suits a device, by its stated location or else by its address."""

import ipaddress
from collections.abc import Iterable
from functools import lru_cache
from urllib.parse import urlsplit

from edged.controller.directory import Entrance
from edged.system.geography import Point, kilometres


def choose_url(
    entrances: Iterable[Entrance], place: Point | None, address: str, scheme: str, current: str = ""
) -> str:
    """Empty if the device can reach none. Among equals, it keeps its `current` one."""
    ranked = []
    for entrance in entrances:
        for url in entrance.urls:
            host = _host(url)
            if _is_loopback(host) and not _is_loopback(address):
                continue
            distance = kilometres(place, entrance.location) if place and entrance.location else 1e9
            shared = max(_shared_bits(address, each) for each in (host, entrance.source))
            ranked.append(
                (distance, -shared, url != current, not url.startswith(f"{scheme}:"), url)
            )
    return min(ranked)[-1] if ranked else ""


@lru_cache(4096)
def _host(url: str) -> str:
    try:
        return urlsplit(url).hostname or ""
    except ValueError:
        return ""


@lru_cache(4096)
def _parsed(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(host.removeprefix("::ffff:"))
    except ValueError:
        return None


def _is_loopback(host: str) -> bool:
    ip = _parsed(host)
    return ip.is_loopback if ip else host in ("", "localhost")


def _shared_bits(one: str, other: str) -> int:
    first, second = _parsed(one), _parsed(other)
    if first is None or second is None or first.version != second.version:
        return 0
    return first.max_prefixlen - (int(first) ^ int(second)).bit_length()
