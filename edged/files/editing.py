"""Changes one top-level key of a TOML file's text, and keeps its comments and layout."""

import json
import re
import tomllib
from contextlib import suppress


def with_value(text: str, key: str, value: str | bool | list[str]) -> str:
    """`text` is valid TOML with no tables. A new key goes below its commented-out example."""
    written = json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
    wanted = tomllib.loads(text) | {key: value}
    for found in re.finditer(rf"""^[ \t]*["']?{re.escape(key)}["']?[ \t]*=[ \t]*""", text, re.M):
        # The old value ends at some comment or line end. Only the parser can tell at which.
        for end in re.compile(r"[ \t]*(#|$)", re.M).finditer(text, found.end()):
            changed = text[: found.end()] + written + text[end.start() :]
            with suppress(tomllib.TOMLDecodeError):
                tomllib.loads(f"old = {text[found.end() : end.start()]}")
                if tomllib.loads(changed) == wanted:
                    return changed
    text = text.removesuffix("\n") + "\n"
    example = re.search(rf"^# {re.escape(key)} = .*\n", text, re.M)
    place = example.end() if example else len(text)
    return f"{text[:place]}{key} = {written}\n{text[place:]}"
