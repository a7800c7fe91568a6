"""Decodes users' text files, detecting their encoding and gzip."""

import gzip
import io
import os
import re
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, cast

from edged.errors import EdgedError

StrPath = str | os.PathLike[str]

MAX_LINE = 1 << 24  # Characters.
MAX_WHOLE_FILE = 1 << 26

_GZIP_MAGIC = b"\x1f\x8b"
# UTF-32 comes first, because its little-endian mark begins with UTF-16's.
_WIDE_ENCODINGS = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
_UNDECODED = re.compile("[\0\udc80-\udcff]")
_XML_DECLARATION = re.compile(r"""\s*<\?xml[^>]*encoding\s*=\s*["']([\w.-]+)""")
_DOS_END_OF_FILE = "\x1a"


class _NotUtf8(EdgedError):
    pass


def read_text(path: StrPath, standard: str | None = None) -> str:
    """The whole of a file, decoded as `open_text` does.

    If that fails, it is read in the encoding that it declares as XML does, or else in its format's
    `standard` one. UTF-8 goes first, since editors convert to it and leave the declaration.
    """
    try:
        return _read_whole(path, None)
    except _NotUtf8:
        encoding = _declared_encoding(path) or standard
        if encoding is None:
            raise
    return _read_whole(path, encoding)


def _declared_encoding(path: StrPath) -> str | None:
    if not os.path.isfile(path):  # A pipe cannot be read again.
        return None
    with open_text(path, "iso-8859-1") as lines:
        declared = _XML_DECLARATION.match(next(lines, ""))
    try:
        return declared[1] if declared and b"<".decode(declared[1], "ignore") == "<" else None
    except (LookupError, UnicodeError):
        raise EdgedError(f"{path}: it declares an unknown encoding; save it as UTF-8") from None


def _read_whole(path: StrPath, encoding: str | None) -> str:
    text = io.StringIO()
    with open_text(path, encoding) as lines:
        for line in lines:
            text.write(line)
            if text.tell() > MAX_WHOLE_FILE:
                raise EdgedError(f"{path}: longer than {MAX_WHOLE_FILE:,} characters")
    return text.getvalue()


@contextmanager
def open_text(path: StrPath, encoding: str | None = None) -> Iterator[Iterator[str]]:
    """The lines of a file or pipe, gzipped or not, with every kind of line end as "\\n".

    UTF-8, UTF-16 and UTF-32 are told apart by the bytes. Code pages cannot be, so they are refused.
    """
    with ExitStack() as stack:
        with _explained(path):
            stream = stack.enter_context(open(path, "rb"))
            if stream.peek(2).startswith(_GZIP_MAGIC):
                stream = io.BufferedReader(cast(Any, gzip.GzipFile(fileobj=stream)))
            encoding = encoding or _encoding(stream.peek(1024)[:1024])
        text = io.TextIOWrapper(stream, encoding, errors="surrogateescape")
        yield _lines(stack.enter_context(text), path)


def _encoding(head: bytes) -> str:
    for encoding in _WIDE_ENCODINGS:
        if head.startswith("\ufeff".encode(encoding)):
            return encoding
    # Our formats are mostly ASCII, which leaves zeros at fixed places in the wide encodings.
    zeros = [head[start::4].count(0) * 8 > len(head) for start in range(4)]
    if zeros[1] and zeros[2]:
        return "utf-32-be" if zeros[0] else "utf-32-le"
    if zeros[0] or zeros[1]:
        return "utf-16-be" if zeros[0] else "utf-16-le"
    return "utf-8"


def _lines(text: io.TextIOWrapper, path: StrPath) -> Iterator[str]:
    with _explained(path):
        for number, line in enumerate(iter(lambda: text.readline(MAX_LINE), ""), start=1):
            if len(line) == MAX_LINE:
                raise EdgedError(f"{path}, line {number}: longer than {MAX_LINE:,} characters")
            if not line.isascii() or "\0" in line:
                _check_decoded(line, f"{path}, line {number}")
                # Files joined with `cat` have a byte-order mark at the start of each part.
                line = line.lstrip("\ufeff")
            if line := line.removesuffix(_DOS_END_OF_FILE):
                yield line


def _check_decoded(line: str, place: str) -> None:
    found = _UNDECODED.search(line)
    if found is None:
        return
    if "\0" in line:
        raise EdgedError(f"{place}: holds a zero byte, so it is not text; save it as UTF-8 text")
    raise _NotUtf8(
        f"{place}: the byte 0x{ord(found[0]) - 0xDC00:02X} is not UTF-8, and what it stands for "
        "depends on the code page; save the file as UTF-8"
    )


@contextmanager
def _explained(path: StrPath) -> Iterator[None]:
    try:
        yield
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise EdgedError(f"{path}: a damaged or incomplete gzip file ({error})") from None
    except UnicodeDecodeError as error:
        raise EdgedError(
            f"{path}: begins as {error.encoding.upper()} but is not ({error.reason}); "
            "save it as UTF-8 text"
        ) from None
    except OSError as error:
        raise EdgedError(f"{path}: {error.strerror or error}") from None
