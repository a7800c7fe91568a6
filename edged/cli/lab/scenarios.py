"""`edged scenarios`: list the shipped scenarios and campaigns, or copy one out."""

import argparse
from pathlib import Path

from edged.errors import EdgedError
from edged.files.settings import load_toml, suggestion
from edged.lab.shipped import shipped


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", nargs="?", help="the one to copy; without it, all are listed")
    parser.add_argument("file", nargs="?", help="a new file or a folder, or - (default: NAME.toml)")
    parser.add_argument("--campaigns", action="store_true", help="campaigns, not scenarios")


def run(arguments: argparse.Namespace) -> int:
    kind = "campaign" if arguments.campaigns else "scenario"
    files = shipped(kind)
    if arguments.name is None:
        width = max(map(len, files), default=0)
        for name, file in files.items():
            print(f"{name:{width}}  {load_toml(file).text('description', '')}".rstrip())
        return 0
    if arguments.name not in files:
        raise EdgedError(
            f"no {kind} is named {arguments.name!r}; {suggestion(arguments.name, files)}"
        )
    source = files[arguments.name]
    if arguments.file == "-":
        print(source.read_text(encoding="utf-8"), end="")
        return 0
    target = Path(arguments.file or ".")
    target = target / source.name if target.is_dir() else target
    try:
        with target.open("xb") as copy:
            copy.write(source.read_bytes())
    except FileExistsError:
        raise EdgedError(f"{target} exists; name another file") from None
    print(f"Copied to {target}")
    return 0
