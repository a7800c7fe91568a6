"""Tokens: where they come from, and what each allows."""

import hmac
import os
from dataclasses import dataclass, field
from enum import IntEnum

from edged.errors import EdgedError
from edged.files.text import read_text

CLIENT_TOKEN_VARIABLE = "EDGED_TOKEN"
NODE_TOKEN_VARIABLE = "EDGED_NODE_TOKEN"
MAX_TOKEN = 1024


class Right(IntEnum):
    NONE = 0
    CLIENT = 1  # May call lambdas and ask for status.
    NODE = 2  # May also announce a computer and subscribe to the controller.


@dataclass(frozen=True)
class Tokens:
    client: str = field(default="", repr=False)
    node: str = field(default="", repr=False)

    @property
    def required(self) -> bool:
        return bool(self.client or self.node)

    def right_of(self, presented: str) -> Right:
        if not self.required:
            return Right.NODE
        # Both are always compared, so that the time taken tells nothing.
        is_node, is_client = (_matches(presented, token) for token in (self.node, self.client))
        return Right.NODE if is_node else Right.CLIENT if is_client else Right.NONE


def read_token(path: str | None, variable: str = CLIENT_TOKEN_VARIABLE) -> str:
    """The token in a file if one is named, or else in the environment; empty if there is none."""
    if path and not (os.path.exists(path) or os.path.isdir(os.path.dirname(path))):
        # `--token SECRET` is taken for `--token-file SECRET`, so the name may be the token.
        kind = "node token" if variable == NODE_TOKEN_VARIABLE else "token"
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
