"""Tokens: where they come from, and what each allows."""

import hmac
import os
from dataclasses import dataclass, field
from enum import IntEnum

from edged.errors import EdgedError
from edged.files.text import read_text
from edged.net.wire.keys import PREFIX, KeyTable

CLIENT_TOKEN_VARIABLE = "EDGED_TOKEN"
NODE_TOKEN_VARIABLE = "EDGED_NODE_TOKEN"
DEPLOY_TOKEN_VARIABLE = "EDGED_DEPLOY_TOKEN"
MAX_TOKEN = 1024


class Right(IntEnum):
    NONE = 0
    CLIENT = 1  # May call lambdas and ask for status.
    NODE = 2  # May also announce a computer and subscribe to the controller.
    DEPLOY = 3  # May do what a client does, and deploy and read logs, but not join.


@dataclass(frozen=True)
class Tokens:
    client: str = field(default="", repr=False)
    node: str = field(default="", repr=False)
    deploy: str = field(default="", repr=False)  # Only a controller has one.
    closed: bool = False  # Strangers are refused although no token is set.
    keys: KeyTable = field(default_factory=KeyTable, repr=False, compare=False)  # Copies share it.

    def is_key(self, presented: str) -> bool:
        """Whether `keys` decides about it, in place of `right_of`."""
        if not (presented.startswith(PREFIX) and self.keys.in_use):
            return False
        return not (_matches(presented, self.client) or _matches(presented, self.node))

    @property
    def required(self) -> bool:
        return bool(self.closed or self.client or self.node)

    def right_of(self, presented: str) -> Right:
        if not (self.required or self.deploy):
            return Right.NODE
        # All are always compared, so that the time taken tells nothing.
        tokens = {Right.CLIENT: self.client, Right.NODE: self.node, Right.DEPLOY: self.deploy}
        matched = [right for right, token in tokens.items() if _matches(presented, token)]
        return max(matched, default=Right.NONE if self.required else Right.NODE)


def read_token(path: str | None, variable: str = CLIENT_TOKEN_VARIABLE) -> str:
    """The token in a file if one is named, or else in the environment; empty if there is none."""
    if path and not (os.path.exists(path) or os.path.isdir(os.path.dirname(path))):
        # `--token SECRET` is taken for `--token-file SECRET`, so the name may be the token.
        kind = variable.removeprefix("EDGED_").replace("_", " ").lower()
        raise EdgedError(f"no such {kind} file: give its path, or the token itself in {variable}")
    token = (read_text(path) if path else os.environ.get(variable, "")).strip()
    if path and not token:
        raise EdgedError(f"{path}: the token file is empty")
    if len(token) > MAX_TOKEN or not (token.isascii() and token.isprintable()):
        source = path or variable
        raise EdgedError(f"{source}: a token is one line of up to {MAX_TOKEN} ASCII characters")
    return token


def _matches(presented: str, token: str) -> bool:
    return hmac.compare_digest(presented.encode(errors="replace"), token.encode()) and bool(token)
