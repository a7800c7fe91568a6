"""Parses quantities with units into seconds, bytes, bits a second, lengths and speeds.

Each parser takes a number, which is in that base unit, or text such as "100 us" or "1,5 GB".
"""

import re
import reprlib
import sys
from collections.abc import Mapping
from decimal import Decimal

from edged.errors import EdgedError
from edged.files.numerals import parse_number

_QUANTITY = re.compile(r"(.*[\d.])([^\d.]*)", re.DOTALL)
_PREFIXES = {
    "": 1,
    **{letter: 1000**power for power, letter in enumerate("kmgt", start=1)},
    **{f"{letter}i": 1024**power for power, letter in enumerate("kmgt", start=1)},
}
_SECONDS = {
    name: factor
    for names, factor in {
        "ns nanosecond nanoseconds": 1e-9,
        "us \u03bcs usec microsecond microseconds": 1e-6,
        "ms msec millisecond milliseconds": 1e-3,
        "s sec secs second seconds": 1.0,
        "m min mins minute minutes": 60.0,
        "h hr hour hours": 3600.0,
        "d day days": 86400.0,
    }.items()
    for name in names.split()
}
_BYTES = {
    prefix + unit: factor
    for prefix, factor in _PREFIXES.items()
    for unit in ("", "b", "byte", "bytes")
}
_BITS_A_SECOND = {
    prefix + unit + per: factor * bits
    for prefix, factor in _PREFIXES.items()
    for unit, bits in (("b", 1), ("bit", 1), ("bits", 1), ("byte", 8), ("bytes", 8))
    for per in ("/s", "ps", "/sec")
} | {f"{prefix}bit": factor for prefix, factor in _PREFIXES.items()}
_KILOMETRES = {"m": 1e-3, "km": 1.0, "mi": 1.609344, "miles": 1.609344}
_METRES = {unit: 1000 * factor for unit, factor in _KILOMETRES.items()}
_METRES_A_SECOND = {"m/s": 1.0, "km/h": 1 / 3.6, "kph": 1 / 3.6, "mph": 0.44704}


def duration(value: object) -> float:
    """Seconds."""
    return _quantity(value, _SECONDS, "a duration, such as 100 us, 20 ms, 1.5 s, 10 min or 2 h")


def size(value: object) -> int:
    """Bytes. kB, MB and GB are powers of 1000; KiB, MiB and GiB are powers of 1024."""
    if isinstance(value, str) and re.search(r"[KMGT]i?b\s*$", value):
        raise EdgedError(f"{reprlib.repr(value)} is in bits; write a size in bytes, with a B")
    return round(_quantity(value, _BYTES, "a size, such as 100 B, 175 kB, 16 MiB or 8 GB"))


def size_text(count: float) -> str:
    """Bytes, to three figures."""
    units = (unit for unit in (("GB", 1e9), ("MB", 1e6), ("kB", 1e3)) if count >= 0.9995 * unit[1])
    name, factor = next(units, ("B", 1))
    return f"{float(f'{count / factor:.3g}'):g} {name}"


def rate(value: object) -> float:
    """Bits a second. A capital B means bytes, so 1 MB/s is 8 Mb/s."""
    if isinstance(value, str):
        value = re.sub(r"B(?=/s|ps)", "byte", value)
    return _quantity(value, _BITS_A_SECOND, "a rate, such as 500 kb/s, 25 Mb/s or 1 Gb/s")


def length(value: object) -> float:
    """Kilometres."""
    return _quantity(value, _KILOMETRES, "a length, such as 800 m, 120 km or 75 mi")


def metres(value: object) -> float:
    return _quantity(value, _METRES, "a distance, such as 20 m or 1.5 km")


def speed(value: object) -> float:
    """Metres a second."""
    return _quantity(value, _METRES_A_SECOND, "a speed, such as 1.4 m/s, 50 km/h or 30 mph")


def _quantity(value: object, units: Mapping[str, float], expected: str) -> float:
    amount = _from_text(value, units) if isinstance(value, str) else value
    if isinstance(amount, bool) or not isinstance(amount, int | float):
        raise EdgedError(f"{reprlib.repr(value)} is not {expected}")
    if not 0 <= amount <= sys.float_info.max:
        raise EdgedError(f"{reprlib.repr(value)} must be finite and not negative")
    return float(amount)


def _from_text(text: str, units: Mapping[str, float]) -> float | None:
    match = _QUANTITY.fullmatch(text)
    if match is None:
        return None
    # Case folding also turns the micro sign into the Greek letter.
    unit = "".join(match[2].split()).casefold()
    if unit and unit not in units:
        return None
    # In binary, 100 times 1e-6 is not 1e-4.
    return float(Decimal(repr(parse_number(match[1]))) * Decimal(repr(units.get(unit, 1))))
