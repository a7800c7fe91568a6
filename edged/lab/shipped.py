"""Finds the scenarios and campaigns that come with edged."""

from pathlib import Path

from edged.errors import EdgedError
from edged.files.settings import suggestion
from edged.files.text import StrPath


def shipped(kind: str) -> dict[str, Path]:
    """The files of a `kind`, "scenario" or "campaign", by name."""
    folder = Path(__file__).parent / f"{kind}s"
    files = {file.relative_to(folder).with_suffix(""): file for file in folder.rglob("*.toml")}
    return {name.as_posix(): files[name] for name in sorted(files)}


def locate(kind: str, name: StrPath, folder: Path = Path()) -> Path:
    """A user's file, from `folder`, or else the shipped one of that name."""
    file = folder / name
    if file.exists() and not file.is_dir():
        return file
    known = shipped(kind)
    if str(name) in known:
        return known[str(name)]
    if file.is_dir():
        raise EdgedError(f"{file} is a folder, not a {kind}")
    if file.suffix:
        raise EdgedError(f"{file}: no such file")
    raise EdgedError(
        f"{str(name)!r} is neither a file nor a shipped {kind}; {suggestion(str(name), known)}"
    )
