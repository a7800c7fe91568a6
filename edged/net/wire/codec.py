"""Between protobuf frames and the plain objects that the logic uses."""

import math
from functools import lru_cache

from google.protobuf.message import DecodeError

from edged.calls import (
    MAX_DEPTH,
    MAX_MODELS,
    OK,
    Announcement,
    Buffer,
    Chain,
    Code,
    Http,
    JobRequest,
    Offer,
    Request,
    Response,
    http_headers,
    quoted,
)
from edged.calls.websocket import SWITCHING
from edged.net.wire import edged_pb2 as pb
from edged.net.wire import payload
from edged.net.wire.framing import PREFIX

LONG = 32 * 1024  # From here on, copying a payload costs more than stepping round it.
MAX_NAME = 256
MAX_OFFERS = 1024
MAX_MESSAGE = 1000
# Room for all but the payload, so that what one hop accepts still fits on the next.
ENVELOPE = 8192
HEAD_IN_ENVELOPE = 2048  # What is longer of an HTTP head counts as payload.
_MAX_TIMEOUT_MS = 2**32 - 1
_CODES = {code.value: code for code in Code if code is not Code.CANCELLED}
_parse_frame = pb.Frame.FromString  # Looking it up takes a third as long as parsing.
_BARE = Http()
_shared_offer = lru_cache(MAX_OFFERS)(Offer)  # A large fleet makes the same few offers many times.


class Malformed(Exception):
    pass


def decode(data: Buffer) -> tuple[pb.Frame, Buffer | None]:
    """A frame, and its input or output if that was long enough to be kept apart."""
    apart = None
    if len(data) >= LONG:
        data, apart = payload.detach(data)
    try:
        return _parse_frame(data), apart  # type: ignore[arg-type]
    except DecodeError as error:
        raise Malformed("malformed frame: it is not a protobuf edged.Frame") from error


def read_request(message: pb.LambdaRequest, apart: Buffer | None) -> Request:
    data = message.input if apart is None else apart
    timeout = message.timeout_ms / 1000
    request = Request(
        message.name, data, len(data), message.call_id, timeout, message.dry, message.no_retry
    )
    request.soft = message.soft or not timeout
    request.background, request.affinity = message.background, message.affinity
    if not request.name and message.HasField("job"):
        request.job = JobRequest(*(getattr(message.job, field) for field in JobRequest._fields))
    if message.HasField("http"):
        http = message.http
        request.http = Http(http.method, http.target, http.headers)
        if request.http != _BARE and not http_headers.is_sound(request.http):
            raise Malformed("malformed frame: its HTTP method, target or headers are not sound")
    return request


def read_chain(message: pb.Chain) -> Chain:
    callers = tuple(message.callers)
    if not (0 < len(callers) <= MAX_DEPTH and all(map(is_name, callers))):
        raise Malformed(f"malformed frame: a chain has the names of 1 to {MAX_DEPTH} lambdas")
    return Chain(message.parent_id, callers)


def read_response(message: pb.LambdaResponse, apart: Buffer | None) -> Response:
    data = message.output if apart is None else apart
    response = Response(
        OK,
        data,
        len(data),
        message.responder[:MAX_NAME],
        message.processing_time,
        message.load,
        message.service_time,
        message.backlog,
        message.present,
        message.estimate,
        message.peers,
        message.rivals,
        message.served,
        message.room,
        message.cores,
    )
    response.cold_start = message.cold_start
    if message.code != 1:
        response.code = _CODES.get(message.code, Code.FAILED)
        response.message = message.message[:MAX_MESSAGE] or f"code {message.code}, with no cause"
        response.not_run, response.final = message.not_run, message.final
        response.suspect = message.suspect
    if message.status:
        response.status, response.headers = message.status, message.headers
        response.length = message.length if message.HasField("length") else None
        is_final = 200 <= response.status <= 999 or response.status == SWITCHING
        if not (is_final and http_headers.are_sound(response.headers)):
            raise Malformed("malformed frame: its HTTP status or headers are not sound")
    return response


def request_frame(frame_id: int, request: Request) -> tuple[bytes, Buffer]:
    """A prefixed frame in two parts, of which the second is empty or the input itself."""
    frame = pb.Frame()
    message = frame.request
    message.name = request.name
    message.call_id = request.call_id
    if request.timeout:
        milliseconds = request.timeout * 1000
        message.timeout_ms = (
            math.ceil(milliseconds) if milliseconds < _MAX_TIMEOUT_MS else _MAX_TIMEOUT_MS
        )
    if request.dry:
        message.dry = True
    if request.no_retry:
        message.no_retry = True
    if request.client:
        message.client = request.client
    if request.outlet is not None:
        message.stream = True
    if request.soft:
        message.soft = True
    if request.background:
        message.background = True
    if request.affinity:
        message.affinity = request.affinity
    if (inflow := request.inflow) is not None:
        message.inflow.CopyFrom(pb.Inflow(length=inflow.length, websocket=inflow.is_websocket))
    if request.job is not None:
        message.job.CopyFrom(pb.JobRequest(**request.job._asdict()))
    if request.http is not None:
        http = message.http
        http.method, http.target, http.headers = request.http
    if request.chain is not None:
        message.chain.parent_id, message.chain.callers[:] = request.chain
    data = request.input
    if len(data) >= LONG:
        encoded = message.SerializeToString()
        return payload.attach(frame_id, payload.REQUEST_TAG, encoded, data), data
    message.input = data if type(data) is bytes else bytes(data)
    frame.id = frame_id
    return control_frame(frame), b""


def response_frame(frame_id: int, response: Response) -> tuple[bytes, Buffer]:
    """As `request_frame`."""
    frame = pb.Frame()
    message = frame.response
    message.code = response.code  # type: ignore[assignment]
    message.responder = response.responder
    message.processing_time = response.processing_time
    message.load = response.load
    if response.service_time:
        message.service_time = response.service_time
    if response.present:
        message.backlog = response.backlog
        message.present = response.present
        message.peers = response.peers
        message.rivals = response.rivals
    message.served = response.served
    if response.room:
        message.room = response.room
    if response.cores:
        message.cores = response.cores
    if response.cold_start:
        message.cold_start = response.cold_start
    if response.estimate:
        message.estimate = response.estimate
    if response.message:
        message.message = response.message[:MAX_MESSAGE].encode(errors="replace").decode()
        message.not_run, message.final = response.not_run, response.final
        message.suspect = response.suspect
    if response.status:
        message.status, message.headers = response.status, response.headers
        if response.length is not None:
            message.length = response.length
    data = response.output
    if len(data) >= LONG:
        encoded = message.SerializeToString()
        return payload.attach(frame_id, payload.RESPONSE_TAG, encoded, data), data
    message.output = data if type(data) is bytes else bytes(data)
    frame.id = frame_id
    return control_frame(frame), b""


def head_frame(frame_id: int, head: Response) -> bytes:
    message = pb.LambdaResponse(
        code=pb.OK, responder=head.responder, status=head.status, headers=head.headers
    )
    if head.length is not None:
        message.length = head.length
    return control_frame(pb.Frame(id=frame_id, head=message))


def control_frame(frame: pb.Frame) -> bytes:
    encoded = frame.SerializeToString()
    return PREFIX.pack(len(encoded)) + encoded


def announcement_message(announcement: Announcement) -> pb.Announcement:
    offers = map(_offer_message, announcement.offers)
    return pb.Announcement(name=announcement.name, address=announcement.address, offers=offers)


@lru_cache(MAX_OFFERS)
def _offer_message(offer: Offer) -> pb.Offer:
    return pb.Offer(
        name=offer.name,
        cores=offer.cores,
        workers=offer.workers,
        no_retry=not offer.retry,
        http=offer.http,
        timeout=offer.timeout,
        revision=offer.revision,
        unready=not offer.ready,
        footprint=offer.footprint,
        start_up=offer.start_up,
        hedge=offer.hedge,
        models=offer.models,
    )


def read_announcement(message: pb.Announcement) -> Announcement:
    if len(message.offers) > MAX_OFFERS:
        raise Malformed(f"a computer may offer {MAX_OFFERS} lambdas, not {len(message.offers)}")
    for name in (message.name, message.address, *(offer.name for offer in message.offers)):
        if not is_name(name):
            raise Malformed(f"{quoted(name)} in an announcement is empty, long or unprintable")
    offers = tuple(
        _shared_offer(
            offer.name,
            offer.cores if 1e-3 <= offer.cores <= 1e6 else 1.0,
            offer.workers or 1,
            not offer.no_retry,
            offer.http,
            offer.timeout if 0.0 <= offer.timeout <= _MAX_TIMEOUT_MS / 1000 else 0.0,
            revision=offer.revision,
            ready=not offer.unready,
            footprint=offer.footprint,
            start_up=offer.start_up if 0.0 <= offer.start_up <= 1e6 else 0.0,
            hedge=offer.hedge,
            models=tuple(filter(is_name, offer.models[:MAX_MODELS])),
        )
        for offer in message.offers
    )
    return Announcement(message.name, message.address, offers)


def is_name(text: str) -> bool:
    return 0 < len(text) <= MAX_NAME and text.isprintable()


PING = control_frame(pb.Frame(ping=pb.Empty()))
PONG = control_frame(pb.Frame(pong=pb.Empty()))
