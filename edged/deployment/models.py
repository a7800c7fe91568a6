"""A lambda's `models` key: the names under which /v1 finds it."""

from collections.abc import Mapping

from edged.calls import MAX_MODELS, quoted
from edged.errors import EdgedError
from edged.files.settings import Section, as_text
from edged.net.wire.codec import MAX_NAME, is_name


def read_models(table: Section) -> tuple[str, ...]:
    models = tuple(dict.fromkeys(table.array("models", _as_model, [])))
    if len(models) > MAX_MODELS:
        raise table.error(f"there are {len(models)}, and the limit is {MAX_MODELS}", "models")
    return models


def check_claims(tables: Mapping[str, Section]) -> None:
    """No two lambdas of one file may claim a name."""
    owners: dict[str, str] = {}
    for name, table in tables.items():
        for model in read_models(table):
            if (owner := owners.setdefault(model, name)) != name:
                raise table.error(f"the lambda {quoted(owner)} has {quoted(model)} too", "models")


def _as_model(value: object) -> str:
    name = as_text(value)
    if not is_name(name) or name != name.strip():
        raise EdgedError(
            f"a name is 1 to {MAX_NAME} printable characters, with no space at its ends"
        )
    return name
