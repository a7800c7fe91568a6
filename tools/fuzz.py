"""Fuzz one of edged's readers with atheris.

    python tools/fuzz.py config --seconds 60

A reader may refuse its input with its own error. Any other exception, a broken promise or a hang is
a fault: the run stops, and the input is saved in the current folder. Give that file to `--replay`.
"""

import argparse
import gzip
import io
import math
import multiprocessing
import os
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["edged", "tarfile", "tomllib"]):
    import tarfile

    from edged.calls import Code, Http, Request, Response, http_headers
    from edged.computer.config import SimulatedLambda, load_config
    from edged.computer.servers.answers import Answer, Broken
    from edged.computer.workers.answers import output_head
    from edged.deployment import archive, blobs, disk
    from edged.errors import EdgedError
    from edged.files.tabular import read_rows
    from edged.lab.milan.traces import read_city
    from edged.lab.scenario import load_scenario
    from edged.net.http.parser import Parser
    from edged.net.wire import codec, payload
    from edged.net.wire import edged_pb2 as pb
    from edged.net.wire.framing import PREFIX, FrameReader
    from edged.worker import pipe, values

# Seconds in one process. Once instrumented, the trace reader leaks up to 40 MB a second.
ROUND = 15
CONFIG = b"""cores = 1.5
processor = { cores = 2, speed = 1e9, memory = "8 GB", seed = 1 }
queue = { calls = 10, bytes = "1,5 MiB", wait = "100 ms", fair = false }
[lambdas]
a = { kind = "simulated", operations = { offset = 5e5, slope = 1 }, output = 9, noise = 0.1 }
b = { kind = "faces", model = "~/m.onnx", workers = 2 }
c = { kind = "python", callable = "m:f", timeout = "2 s", batch = 8, start_timeout = 9 }
d = { kind = "http", url = "http://127.0.0.1/f", retry = false }
e = { kind = "server", command = "s '{port}'", ready = "/r", env = { A = 1, B = { file = "b" } } }
"""
TABLE = 'sep=;\r\na;"b\nc"\r\n1.234,5;6,8E-4;\r\n'
SCENARIOS = [
    Path(__file__).parents[1] / f"edged/lab/scenarios/{name}.toml"
    for name in ("two-computers", "suite/churn", "suite/bursts")
]
TRACES = [
    b"7\t1383260400000\t39\t0.5\t\t\t\t2.5\n7\t1383261000000\t0\t\t\t\t\t1.5E-4\n",
    b"datetime;CellID;internet\n2013-11-01 00:00:00;7;2,5\n2013-11-01 01:00:00;7;1,5\n",
]


@dataclass(frozen=True)
class Target:
    read: Callable[[Path], object]
    samples: list[bytes]


def read_config(path: Path) -> None:
    for settings in load_config(path).lambdas.values():
        if isinstance(settings, SimulatedLambda):
            assert settings.workers > 0 and 0 <= settings.operations(0) < math.inf


def read_archive(path: Path) -> None:
    """Whatever is unpacked, and whatever its links lead to, lies within the folder."""
    data = bytearray(path.read_bytes())
    for start in range(0, len(data), tarfile.BLOCKSIZE):  # Or few mutations would pass.
        if data[start + 257 : start + 262] == b"ustar":
            data[start + 148 : start + 156] = b" " * 8
            data[start + 148 : start + 155] = b"%06o\0" % sum(data[start : start + 512])
    path.write_bytes(data)
    with tempfile.TemporaryDirectory() as outer:
        (folder := Path(outer, "folder").resolve()).mkdir()
        with suppress(EdgedError, OSError):
            archive.unpack(path, folder, blobs.Blobs(disk.Disk(folder)))
        assert os.listdir(outer) == ["folder"]
        assert all(Path(os.path.realpath(p)).is_relative_to(folder) for p in folder.rglob("*"))
    archive.inspect(path)


def _archive() -> bytes:
    with tarfile.open(fileobj=(data := io.BytesIO()), mode="w", format=tarfile.PAX_FORMAT) as tar:
        for name, kind, link, content in (
            ("edged.toml", tarfile.REGTYPE, "", b'lambdas.a = { kind = "echo", needs = ["b"] }'),
            ("d", tarfile.DIRTYPE, "", b""),
            ("d/up", tarfile.SYMTYPE, "../d", b""),
            ("d/\u00e9", tarfile.SYMTYPE, "up", b""),
            ("d/large", tarfile.REGTYPE, "", b""),
        ):
            entry = tarfile.TarInfo(name)
            entry.type, entry.linkname, entry.size = kind, link, len(content)
            if name == "d/large":
                entry.pax_headers = {archive.BLOB_KEY: "0" * 64, archive.SIZE_KEY: "9"}
            tar.addfile(entry, io.BytesIO(content))
        return data.getvalue()


def read_table(path: Path) -> None:
    line = 0
    for row in read_rows(path):
        assert row.line > line and row.cells[-1]
        line = row.line
        for column in range(len(row.cells)):
            with suppress(EdgedError):
                assert math.isfinite(row.number(column))


def read_requests(path: Path) -> None:
    """However a stream is cut, it holds the same requests, and their headers can be passed on."""
    stream = path.read_bytes()
    found = _requests([stream])
    step = 1 + sum(stream) % 16
    assert found == _requests([stream[at : at + step] for at in range(0, len(stream), step)])
    assert all(http_headers.are_sound(lines) for _, _, lines, _ in found)


def _requests(reads: list[bytes]) -> list[tuple[bytes, bytes, bytes, bytes]]:
    parser, found = Parser(), []
    for data in reads:
        rest = parser.feed(data)
        while parser.complete:
            request = parser.complete.popleft()
            assert request.length in (None, len(request.body))
            lines = http_headers.end_to_end(request.pairs)
            found.append((request.method, request.target, lines, bytes(request.body)))
            rest = parser.feed(rest)
    return found


def read_answer(path: Path) -> None:
    """However a server's answer is cut, it is the same or broken, and never short of its length."""
    stream = path.read_bytes()
    step = 1 + sum(stream) % 16
    for to_head in (False, True):
        chunks = [stream[at : at + step] for at in range(0, len(stream), step)]
        assert _answer([stream], to_head) == _answer(chunks, to_head)


def _answer(reads: list[bytes], to_head: bool) -> tuple[int, bytes, bytes] | None:
    answer = Answer(to_head)
    try:
        for data in reads:
            if not answer.complete:
                answer.feed(data)
        if not answer.complete:
            answer.closed(cleanly=True)
    except Broken:
        return None
    assert 200 <= answer.status < 600 and http_headers.are_sound(answer.headers)
    if to_head or answer.status in (204, 304):
        assert not answer.body
    else:
        assert answer.length in (None, len(answer.body))
    return answer.status, answer.headers, bytes(answer.body)


def read_pipe(path: Path) -> None:
    """However a worker's bytes are cut, the messages are the same, and HTTP can carry any head."""
    stream = path.read_bytes()
    step = 1 + sum(stream) % 64
    messages = _messages([stream])
    assert messages == _messages([stream[at : at + step] for at in range(0, len(stream), step)])
    for _, _, head, body, *_ in messages or ():
        if (response := output_head(Request("f", b"", 0), head)) is not None:
            assert http_headers.are_sound(response.headers) and (
                200 <= response.status < 600 or not head
            )
        if http_headers.is_sound(http := Http(b"GET", head, body)):
            assert values.request(b"%b %b\r\n%b" % http, b"").path.startswith("/")


def _messages(reads: list[bytes]) -> list[pipe.Message] | None:
    parser = pipe.Parser(range(pipe.READY, pipe.SKIPPED + 1), 2**20)
    try:
        return [message for data in reads for message in parser.feed(data)]
    except pipe.Garbled:
        return None


def read_frames(path: Path) -> None:
    """However a stream is cut into reads, it holds the same frames."""
    stream = path.read_bytes()
    whole, piecemeal = FrameReader(limit=1024), FrameReader(limit=1024)
    frames = [bytes(frame) for frame in whole.feed(stream)]
    piecemeal.batch = 1 + len(stream) % 3
    step = 1 + sum(stream) % 16
    reads = [stream[start : start + step] for start in range(0, len(stream), step)]
    found = [bytes(frame) for data in reads for frame in piecemeal.feed(data)]
    while piecemeal.has_more:
        found += map(bytes, piecemeal.feed(b""))
    assert frames == found
    assert whole.oversize == piecemeal.oversize and piecemeal.held <= PREFIX.size + 1024
    assert 0 <= payload.peek_id(whole.head()) < 2**64
    for frame in frames:
        _check_shortcut(frame)
        with suppress(codec.Malformed):
            _pass_on(frame)


def _check_shortcut(data: bytes) -> None:
    """Taking the payload out by hand, as is done for long frames, agrees with protobuf."""
    rest, apart = payload.detach(data)
    expected, found = _decoded(data), _decoded(bytes(rest))
    if found is not None and apart is not None:
        if found.HasField("request"):
            found.request.input = bytes(apart)
        else:
            found.response.output = bytes(apart)
    assert (found and found.SerializeToString()) == (expected and expected.SerializeToString())


def _decoded(data: bytes) -> pb.Frame | None:
    try:
        return codec.decode(data)[0]
    except codec.Malformed:
        return None


def _pass_on(data: bytes) -> None:
    """What one hop accepts, it can send to the next."""
    frame, apart = codec.decode(data)
    if frame.HasField("request"):
        codec.request_frame(frame.id, codec.read_request(frame.request, apart))
    elif frame.HasField("response"):
        codec.response_frame(frame.id, codec.read_response(frame.response, apart))
    elif frame.HasField("announcement"):
        codec.announcement_message(codec.read_announcement(frame.announcement))


REQUESTS = [
    b"POST /a?dry HTTP/1.1\r\nHost: h\r\nContent-Length: 2\r\n\r\nabGET / HTTP/1.0\r\n\r\n",
    b"PUT /a HTTP/1.1\r\nHost: h\r\nConnection: upgrade\r\nUpgrade: h2c\r\nEmpty:\r\n"
    b"Transfer-Encoding: chunked\r\n\r\n1;x\r\na\r\n0\r\nTrailer: t\r\n\r\n",
]
ANSWERS = [
    b"HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 200 OK\r\nContent-Length: 2\r\nEmpty:\r\n\r\nab",
    b"HTTP/1.1 500 X\r\nTransfer-Encoding: chunked\r\n\r\n1;x\r\na\r\n0\r\nTrailer: t\r\n\r\n",
    b"HTTP/1.0 200 OK\nConnection: keep-alive, a\nA: b\nUpgrade: h2c\n\nbody",
    b"HTTP/1.1 304 Same\r\nContent-Length: 9\r\n\r\n",
]
FRAMES = [
    codec.request_frame(3, Request("a", b"", 0, http=Http(b"GET", b"/p?q", b"A: b\r\n")))[0],
    codec.response_frame(3, Response(Code.OK, status=304, headers=b"A: b\r\n", length=9))[0],
    codec.request_frame(1, Request("echo", b"input", 5, 7, 1.5))[0] + codec.PING,
    codec.response_frame(2, Response(Code.FAILED, b"output", 6, "a", 0.1, message="why"))[0],
    codec.control_frame(
        pb.Frame(announcement=pb.Announcement(name="a", address="b:1", offers=[pb.Offer(name="c")]))
    ),
]
PIPE = [
    pipe.pack(pipe.READY, 0, b"7 1 0") + pipe.pack(pipe.DONE, 1, b"404A: b\r\nTE: c\r\n", b"no"),
    pipe.pack(pipe.CHUNK, 2, b"/a%20b?c=d&c", b"Cookie: e\r\n"),
]
TARGETS = {
    "archive": Target(read_archive, [_archive()]),
    "answer": Target(read_answer, ANSWERS),
    "config": Target(read_config, [CONFIG]),
    "csv": Target(
        read_table,
        [b"a,b\n1,0.5\n", TABLE.encode(), TABLE.encode("utf-16"), gzip.compress(b"1\t2", mtime=0)],
    ),
    "frames": Target(read_frames, FRAMES),
    "pipe": Target(read_pipe, PIPE),
    "request": Target(read_requests, REQUESTS),
    "scenario": Target(load_scenario, [path.read_bytes() for path in SCENARIOS]),
    "trace": Target(read_city, TRACES),
}


def main() -> None:
    parser = argparse.ArgumentParser(description="Fuzz one of edged's readers with atheris.")
    parser.add_argument("target", choices=TARGETS)
    parser.add_argument("--seconds", type=int, default=30)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--replay", type=Path, metavar="FILE", help="read one saved input")
    arguments = parser.parse_args()
    target = TARGETS[arguments.target]
    if arguments.replay:
        with suppress(EdgedError):
            target.read(arguments.replay)
        return
    # libFuzzer ends the process without cleaning up, so the folder belongs to a parent.
    with tempfile.TemporaryDirectory() as folder:
        for done in range(0, arguments.seconds, ROUND):
            seconds = min(ROUND, arguments.seconds - done)
            child = multiprocessing.get_context("fork").Process(
                target=_fuzz, args=(target, Path(folder), seconds, arguments.seed + done)
            )
            child.start()
            child.join()
            if child.exitcode:
                sys.exit(child.exitcode)


def _fuzz(target: Target, folder: Path, seconds: int, seed: int) -> None:
    corpus = folder / "corpus"
    corpus.mkdir(exist_ok=True)
    for number, sample in enumerate(target.samples):
        (corpus / str(number)).write_bytes(sample)
    # A file in memory: rewriting one on disk would take longer than reading it.
    descriptor = os.memfd_create("input")
    path = Path(f"/proc/self/fd/{descriptor}")
    for sample in target.samples:
        path.write_bytes(sample)
        target.read(path)  # A sample that is refused would leave most of the reader untried.

    def attempt(data: bytes) -> None:
        path.write_bytes(data)
        with suppress(EdgedError):
            target.read(path)

    options = [f"-max_total_time={seconds}", f"-seed={seed}", "-timeout=10", "-verbosity=0"]
    atheris.Setup([sys.argv[0], str(corpus), "-print_final_stats=1", *options], attempt)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
