"""Parses numbers with either decimal mark, and with separators of thousands."""

import math
import re
import reprlib
from contextlib import suppress

from edged.errors import EdgedError

_TYPOGRAPHY = str.maketrans("\u2212\u00a0\u202f\u2009\u2019", "-   '") | {
    code + 0xFEE0: code  # The full-width forms that East Asian keyboards type.
    for code in b"0123456789+-.,"
}
_NUMERAL = {
    mark: re.compile(
        rf"[+-]?(?:\d*|\d+(?:_\d+)+|[1-9]\d{{0,2}}([{other} '])\d{{3}}(?:\1\d{{3}})*)"
        rf"(?:[{mark}]\d*)?(?<![+-])(?:[eE][+-]?\d+)?",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}


def readings(text: str) -> dict[str, float]:
    """What `text` means with each decimal mark, "." and ",", under which it is a number."""
    text = text.translate(_TYPOGRAPHY).strip()
    found = {}
    for mark, pattern in _NUMERAL.items():
        if match := pattern.fullmatch(text):
            ungrouped = text.replace(match[1], "") if match[1] else text
            with suppress(ValueError):
                found[mark] = float(ungrouped.replace(mark, "."))
    return found


def parse_number(text: str, decimal: str | None = ".") -> float:
    """A finite number, with either decimal mark and with or without separators of thousands.

    Only forms such as 1,234 and 1.234 can be read in two ways. They are taken as fractions if their
    mark is `decimal`, and refused otherwise.
    """
    found = readings(text)
    if not found:
        raise EdgedError(f"{reprlib.repr(text)} is not a number")
    values = sorted(set(found.values()), key=abs)
    if len(values) > 1 and (decimal is None or decimal not in text):
        fraction, whole = values
        raise EdgedError(
            f"{text.strip()!r} could be {fraction:g} or {whole:.0f}; "
            f"write {fraction:.4f} or {whole:.0f}"
        )
    if not math.isfinite(values[0]):
        raise EdgedError(f"{reprlib.repr(text)} is too large")
    return values[0]
