"""Reads a folder's edged.toml, and makes the checks that need no computer."""

import re
from dataclasses import dataclass

from edged.deployment.models import check_claims, read_models
from edged.deployment.schedule import Schedule, split_schedule
from edged.errors import EdgedError
from edged.files.settings import Section, as_text
from edged.net.wire import edged_pb2 as pb
from edged.net.wire.codec import MAX_OFFERS
from edged.placement.settings import Terms, split_terms

MANIFEST = "edged.toml"
MAX_NAME_LENGTH = 128
MAX_VALUE = 100_000  # Bytes of a variable. Linux takes no more than 128 KiB in one.


@dataclass(frozen=True, slots=True)
class Entry:
    terms: Terms
    settings: Section  # As in a computer's own file.
    secrets: tuple[str, ...]  # The names of those in its `env`.
    schedule: Schedule | None
    models: tuple[str, ...]


def read_manifest(top: Section) -> dict[str, Entry]:
    for key in ("cores", "processor", "queue", "deployed"):
        if key in top:
            raise top.error("this belongs in a computer's own configuration", key)
    tables = lambda_tables(top.allow("lambdas", "include"))
    for table in tables.values():
        table.refuse("it belongs at the top of the file, above the first table", "include")
    return {name: _entry(table) for name, table in tables.items()}


def named_secrets(table: Section) -> dict[str, str]:
    """The secret's name for each variable of a lambda that is written as { secret = "NAME" }."""
    if not isinstance(table.table.get("env"), dict):  # A computer says what is wrong with it.
        return {}
    env = table.section("env")
    return {
        variable: env.section(variable).allow("secret").get("secret", as_label)
        for variable, value in env.table.items()
        if isinstance(value, dict) and "secret" in value
    }


def _entry(table: Section) -> Entry:
    schedule, rest = split_schedule(table)
    secrets = tuple(sorted(set(named_secrets(table).values())))
    return Entry(*split_terms(rest), secrets, schedule, read_models(table))


def read_include(top: Section) -> list[str]:
    """The patterns of the files to pack although they are ignored."""
    patterns = [pattern.removeprefix("./") for pattern in top.array("include", as_text, [])]
    for parts in (pattern.removesuffix("/").split("/") for pattern in patterns):
        if any(part in ("", ".", "..") or ("**" in part and part != "**") for part in parts):
            example = 'such as "weights/*.onnx" or "**/*.bin"'
            raise top.error(f"expected a pattern within the folder, {example}", "include")
    return patterns


def lambda_tables(top: Section, required: bool = True) -> dict[str, Section]:
    """Of a folder, or of a computer's own file."""
    lambdas = top.section("lambdas")
    if required and not lambdas.table:
        raise lambdas.error('there are none; add one, such as [lambdas.echo] with kind = "echo"')
    if len(lambdas.table) > MAX_OFFERS:
        raise lambdas.error(f"there are {len(lambdas.table)}, and the limit is {MAX_OFFERS}")
    for name in lambdas:
        if not (0 < len(name) <= MAX_NAME_LENGTH and name.isprintable() and name == name.strip()):
            limit = f"1 to {MAX_NAME_LENGTH} printable characters, with no space at its ends"
            raise lambdas.error(f"a name is {limit}", name)
    tables = {name: lambdas.section(name) for name in lambdas}
    check_claims(tables)
    return tables


def as_label(value: object) -> str:
    """The name of a key or a secret. A wrong one may be a value, so it is not shown."""
    if not (isinstance(value, str) and re.fullmatch(r"\w[\w.@-]{0,127}", value)):
        raise EdgedError("a name is 1 to 128 letters, digits or _, with . @ and - after the first")
    return value


def terms_of(deployed: pb.Deployed) -> Terms:
    """With what its trial measured in place of what it did not declare."""
    needs = frozenset(deployed.needs)
    return Terms(deployed.footprint or None, deployed.warm, needs, deployed.start_up)
