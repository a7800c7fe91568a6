"""Large deployments. The many computers and dispatchers are sockets that speak the protocol."""

import resource
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from edged.errors import EdgedError
from edged.net.wire import codec
from edged.net.wire import edged_pb2 as pb
from edged.net.wire.framing import FrameReader
from tools.bench.generator import closed_loop, connect, status, wait_serving
from tools.bench.rig import ECHO, REST, Rig, Server
from tools.bench.rounds import Plan, print_table, spread
from tools.launching import wait_until

_REPORT = codec.control_frame(pb.Frame(load_report=pb.LoadReport(load=0.5)))


def _announcement(name: str, address: str) -> bytes:
    offers = [pb.Offer(name=f"lambda-{number}", cores=2, workers=2) for number in range(3)]
    news = pb.Announcement(name=name, address=address, offers=offers)
    return codec.control_frame(pb.Frame(announcement=news))


@contextmanager
def _members(controller: Server, introductions: list[bytes]) -> Iterator[list[socket.socket]]:
    """Connections that introduce themselves, and then report a load about once a second."""
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    members: list[socket.socket] = []
    done = threading.Event()

    def report() -> None:
        turn = 0
        while not done.wait(0.09):
            turn += 1
            for member in members[turn % 10 :: 10]:
                member.sendall(_REPORT)

    reporter = threading.Thread(target=report)
    reporter.start()
    try:
        for introduction in introductions:
            member = connect(controller.port)
            member.sendall(introduction)
            members.append(member)
        yield members
    finally:
        done.set()
        reporter.join()
        for member in members:
            member.close()


def _nowhere(rig: Rig) -> str:
    """An address of ours that refuses connections."""
    holder = rig.enter_context(socket.socket())
    holder.bind(("127.0.0.1", 0))
    return f"127.0.0.1:{holder.getsockname()[1]}"


def footprint(plan: Plan) -> None:
    """A dispatcher's start-up time and resident memory, with 100 and 10,000 computers."""
    print_table(
        "Start-up and memory",
        ("computers", "serving after, s", "MB with the table", "MB with all in use"),
        [_footprint(plan, count) for count in (100, 10_000)],
    )


def _footprint(plan: Plan, count: int) -> tuple[object, ...]:
    with Rig() as rig:
        controller = rig.daemon("controller", cores=REST)
        address = _nowhere(rig)
        starts, sizes = [], []
        with _members(controller, [_announcement(f"c{n}", address) for n in range(count - 1)]):
            # Last in the table, so that serving it shows that the whole table has come.
            rig.computer(ECHO, "--controller", controller.address)
            wait_until(lambda: len(status(controller)["computers"]) == count, "the computers")
            for _ in range(plan.rounds):
                started = time.monotonic()
                dispatcher = rig.daemon("dispatcher", "--controller", controller.address)
                wait_serving(dispatcher, "echo")
                closed_loop(dispatcher, "echo", 100, 0)
                starts.append(time.monotonic() - started)
                time.sleep(0.5)
                sizes.append(dispatcher.megabytes())
                dispatcher.stop()
        busy = rig.daemon("dispatcher", "--phantoms", str(count))
        wait_serving(busy, "phantom")
        for size in (100, 1000, 5000, 20_000):
            closed_loop(busy, "phantom", size, plan.seconds)
        return f"{count:,}", spread(starts, 2), spread(sizes), f"{busy.megabytes():.0f}"


def join(plan: Plan) -> None:
    """How soon a join reaches 100 dispatchers, from a controller that has 1,000 computers."""
    with Rig() as rig:
        controller = rig.daemon("controller")
        address = _nowhere(rig)
        computers = [_announcement(f"c{n}", address) for n in range(1000)]
        subscriptions = [
            codec.control_frame(pb.Frame(subscribe=pb.Subscribe(name=f"d{n}", address=address)))
            for n in range(100)
        ]
        with _members(controller, computers), _members(controller, subscriptions) as dispatchers:
            readers = {dispatcher: FrameReader() for dispatcher in dispatchers}
            _hear_of("c999", readers)
            cpu, began = controller.cpu(), time.monotonic()
            delays, sizes = [], []
            for number in range(4 * plan.rounds):
                started = time.monotonic()
                newcomer = rig.enter_context(connect(controller.port))
                newcomer.sendall(_announcement(f"new{number}", address))
                sizes.append(_hear_of(f"new{number}", readers))
                delays.append(1000 * (time.monotonic() - started))
                time.sleep(0.13)
            busy = (controller.cpu() - cpu) / (time.monotonic() - began)
    header = ("to the last dispatcher, ms", "bytes to each", "controller's cores")
    print_table("A join", header, [(spread(delays, 1), spread(sizes), f"{busy:.2f}")])


def _hear_of(name: str, readers: dict[socket.socket, FrameReader]) -> int:
    """Wait until every subscriber has been told of a computer; the size of the frame that told."""
    size = 0
    for connection, reader in readers.items():
        connection.settimeout(30)
        told = False
        while not told:
            if not (data := connection.recv(2**16)):
                raise EdgedError("the controller hung up")
            for encoded in reader.feed(data):
                if any(news.name == name for news in codec.decode(encoded)[0].membership.joined):
                    told, size = True, len(encoded)
    return size
