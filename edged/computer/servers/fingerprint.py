"""Finds the code that a server's command runs, so that a reload sees when it has changed."""

import os
import re

from edged.computer.server_config import Command
from edged.computer.workers.sources import gather


def fingerprint(command: Command) -> dict[str, object]:
    """What its words name as a file or a Python module, and what those import."""
    words = re.findall(r"[^\s=:]+", " ".join(command.arguments))
    paths = [command.folder / word for word in words]
    folders = [command.folder, *filter(os.path.isdir, paths)]
    found: dict[str, object] = {}
    for word, path in zip(words, paths, strict=True):
        if path.suffix == ".py":
            found |= gather(path.stem, [path.parent, *folders])
        elif os.path.isfile(path):
            found[word] = os.path.getsize(path), os.path.getmtime(path)
        elif word.replace(".", "").isidentifier():
            found |= gather(f"{word}.__main__", folders)  # With the packages that it is in.
    return found
