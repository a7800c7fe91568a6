"""The `env` table of a lambda, and the environment that its processes get."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from edged.deployment.manifest import MAX_VALUE, named_secrets
from edged.errors import EdgedError
from edged.files.settings import Section
from edged.files.text import read_text

HIDDEN = "[secret]"

_SHORTEST_SECRET = 4  # Hiding "1" everywhere would ruin a log, and give the value away.
_NAME = re.compile(r"[A-Za-z_][A-Za-z0-9_.]*")


@dataclass(frozen=True, slots=True)
class Secret:
    """The value of one that the controller has delivered."""

    value: str = field(repr=False)


@dataclass(frozen=True, slots=True)
class Environment:
    """An `env` table with its files read. Two are equal if their values are."""

    values: tuple[tuple[str, str], ...] = field(default=(), repr=False)
    secrets: tuple[str, ...] = field(default=(), repr=False)
    verbatim: frozenset[str] = frozenset()  # Variables in which {port} is no placeholder.

    def variables(self) -> dict[str, str]:
        """The daemon's own, without its tokens, and then the table's."""
        inherited = {
            name: value
            for name, value in os.environ.items()
            if not (name.startswith("EDGED_") and name.endswith("TOKEN"))
        }
        return inherited | dict(self.values)

    def redact(self, text: str) -> str:
        """What a lambda printed or raised, without the values of files and secrets."""
        for secret in self.secrets:
            text = text.replace(secret, HIDDEN)
        return text


@dataclass(frozen=True, slots=True)
class Env:
    """As it is written. Its files need to exist only on the computer that runs the lambda."""

    entries: tuple[tuple[str, str | Path | Secret], ...] = field(default=(), repr=False)

    def read(self) -> Environment:
        """Raises EdgedError, which never holds a value."""
        values, secrets = [], set[str]()
        for name, value in self.entries:
            if not isinstance(value, str):
                value = value.value if isinstance(value, Secret) else _read(name, value)
                # Logs take a line at a time, and a traceback shows a value as its repr.
                for line in map(str.strip, value.splitlines()):
                    if len(line) >= _SHORTEST_SECRET:
                        secrets |= {line, repr(line)[1:-1]}
            values.append((name, value))
        longest_first = sorted(secrets, key=lambda secret: (-len(secret), secret))
        verbatim = frozenset(name for name, value in self.entries if isinstance(value, Secret))
        return Environment(tuple(values), tuple(longest_first), verbatim)


def parse_env(parent: Section) -> Env:
    """The `env` of a lambda's table."""
    if not isinstance(parent.table.get("env", {}), dict):
        raise parent.error('expected a table, as in env = { NAME = "value" }', "env")
    section = parent.section("env")
    if not all(map(_NAME.fullmatch, section)):  # It may be a whole NAME=value, so it is not shown.
        raise section.error("a name is made of letters, digits and _, and begins with no digit")
    return Env(tuple((name, _entry(section, name)) for name in sorted(section)))


def with_secrets(table: Section, values: Mapping[str, str]) -> Section:
    """A deployed lambda's table, with each secret's value in place of its name."""
    if not (named := named_secrets(table)):
        return table
    if missing := set(named.values()) - values.keys():
        raise table.error(f"the controller has not delivered the secret {min(missing)}", "env")
    env = table.table["env"] | {variable: Secret(values[name]) for variable, name in named.items()}
    return Section({**table.table, "env": env}, table.file, table.path)


def _entry(section: Section, name: str) -> str | Path | Secret:
    value = section.table[name]
    if isinstance(value, Secret):
        return value
    if isinstance(value, dict):
        source = section.section(name).allow("file", "secret")
        source.refuse('only a deployed lambda gets secrets, so write { file = "PATH" }', "secret")
        return source.file_path("file")
    if isinstance(value, int):
        return str(value).lower()
    if not isinstance(value, str):
        raise section.error(
            'expected text in quotes, { secret = "NAME" } or { file = "PATH" }', name
        )
    if "\0" in value or len(value.encode()) > MAX_VALUE:
        raise section.error(f"a value has no zero byte, and at most {MAX_VALUE:,} bytes", name)
    return value


def _read(name: str, path: Path) -> str:
    try:
        # Opening a pipe would wait for its writer.
        if os.path.exists(path) and not (path.is_file() and path.stat().st_size <= MAX_VALUE):
            raise EdgedError(f"{path}: not a plain file of at most {MAX_VALUE:,} bytes")
        return read_text(path).rstrip("\n")
    except EdgedError as error:
        raise EdgedError(f"env.{name}: {error}") from None
