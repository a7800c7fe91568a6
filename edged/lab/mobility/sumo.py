"""Reads the floating car data that `sumo --fcd-output` writes."""

import math
from collections.abc import Iterator
from pathlib import Path
from xml.parsers import expat

from edged.errors import EdgedError
from edged.files.text import open_text

# Its line, whose position it is, the time, and the two coordinates.
Fix = tuple[int, str, float, float, float]

_MOVERS = ("vehicle", "person", "container")
_CLOCK = (1, 60, 3600, 86400)


class FloatingCarData:
    def __init__(self, file: Path) -> None:
        self.begin = math.inf  # The first step, at which there may be nobody yet.
        self.in_degrees = False  # If the options that SUMO lists in a comment say so.
        self._file = file
        self._time: float | None = None
        self._found: list[Fix] = []
        self._parser = expat.ParserCreate()
        self._parser.StartElementHandler = self._root
        self._parser.CommentHandler = self._comment
        self._parser.EntityDeclHandler = self._entity

    def fixes(self) -> Iterator[Fix]:
        with open_text(self._file) as lines:
            try:
                for line in lines:
                    self._parser.Parse(line)
                    yield from self._found
                    self._found.clear()
                self._parser.Parse("", True)
            except expat.ExpatError as error:
                raise EdgedError(
                    f"{self._file}: not valid XML ({error}); did SUMO finish writing it?"
                ) from None
        yield from self._found

    def _comment(self, text: str) -> None:
        self.in_degrees |= '<fcd-output.geo value="true"' in text

    def _entity(self, *declaration: object) -> None:
        raise self._error("it declares an entity, which SUMO never does")

    def _root(self, tag: str, attributes: dict[str, str]) -> None:
        if tag != "fcd-export":
            raise self._error(f"it holds <{tag[:40]}>; give the file of sumo --fcd-output")
        self._parser.StartElementHandler = self._element

    def _element(self, tag: str, attributes: dict[str, str]) -> None:
        try:
            if tag == "timestep":
                parts = reversed(attributes["time"].split(":"))  # As --human-readable-time has it.
                self._time = sum(_finite(p) * unit for p, unit in zip(parts, _CLOCK, strict=False))
                self.begin = min(self.begin, self._time)
            elif tag in _MOVERS and self._time is not None:
                # A person and a vehicle may have the same id.
                name = attributes["id"] if tag == "vehicle" else f"{tag}/{attributes['id']}"
                x, y = _finite(attributes["x"]), _finite(attributes["y"])
                self._found.append((self._parser.CurrentLineNumber, name, self._time, x, y))
        except KeyError as key:
            raise self._error(f"<{tag}> has no {key}") from None
        except ValueError:
            raise self._error(f"<{tag}> has a time or a position that is not a number") from None

    def _error(self, message: str) -> EdgedError:
        return EdgedError(f"{self._file}, line {self._parser.CurrentLineNumber}: {message}")


def _finite(text: str) -> float:
    if not math.isfinite(number := float(text)):
        raise ValueError(text)
    return number


def is_xml(file: Path) -> bool:
    with open_text(file) as lines:
        return next((line for line in lines if line.strip()), "").lstrip().startswith("<")
