"""On a fake clock: calls to a computer in the same process behave as over a connection."""

from dataclasses import fields, replace
from types import SimpleNamespace

from twisted.internet.task import Clock
from twisted.trial.unittest import SynchronousTestCase

from edged.calls import OK, Code, Http, Request, Response
from edged.dispatcher.local_link import LocalLink
from edged.net.wire.connection import Wire

LIMIT = 2**16


class LocalCalls(SynchronousTestCase):
    """The test case stands in for the computer, and for the ticket of its last call."""

    def setUp(self):
        self.clock, self.answers, self.at_once, self.cancelled = Clock(), [], None, 0
        self.link = LocalLink(self, Wire(self.clock, "here", max_frame=2 * LIMIT), LIMIT)

    def handle(self, request, reply):
        self.request, self.reply = request, reply
        return reply(self.at_once) if self.at_once else self

    def cancel(self):
        self.cancelled += 1

    def call(self, size=0, **more):
        return self.link.handle(Request("f", bytes(size), size, **more), self.answers.append)

    def test_the_computer_gets_its_own_copy_of_every_field(self):
        marks = {field.name: object() for field in fields(Request)}
        del marks["key"], marks["job"]  # These end at the dispatcher.
        del marks["file"]  # The computer sets it.
        request = Request(**marks | {"size": 1, "client": 7, "http": Http(), "outlet": None})
        self.link.handle(request, self.answers.append)
        self.assertIsNot(self.request, request)
        self.assertEqual(replace(self.request, client=7), request)

    def test_clients_stay_apart_from_each_other_and_from_the_computers_own(self):
        numbers = set()
        for client in (1, 2, 2**32 - 1):
            self.call(client=client)
            numbers.add(self.request.client)
        self.assertEqual(len(numbers), 3)
        self.assertGreaterEqual(min(numbers), 2**32)

    def test_only_a_later_success_is_passed_on_in_the_same_turn(self):
        ticket = self.call()
        self.reply(Response(OK))
        ticket.cancel()
        self.call()
        self.reply(Response(Code.FAILED, message="x" * 2000))
        self.at_once = Response(OK)
        self.call()
        self.assertEqual((len(self.answers), self.cancelled), (1, 0))
        self.clock.advance(0)
        self.assertEqual([len(answer.message) for answer in self.answers], [0, 1000, 0])

    def test_cancelling_reaches_the_computer_or_drops_an_answer_on_its_way(self):
        self.call().cancel()
        self.at_once = Response(Code.OVERLOADED)
        self.call().cancel()
        self.clock.advance(0)
        self.assertEqual((self.cancelled, self.answers), (1, []))

    def test_frame_limits_hold_and_count_long_headers(self):
        self.call(2 * LIMIT + 1)
        self.call(2 * LIMIT, http=Http(headers=bytes(4000)))
        for size, headers in ((LIMIT + 1, b""), (LIMIT, bytes(4000)), (LIMIT, b"")):
            self.call(2 * LIMIT)
            self.reply(Response(OK, size=size, status=200, headers=headers))
            self.clock.advance(0)
        codes = [answer.code.name for answer in self.answers]
        self.assertEqual(codes, ["BAD_INPUT", "BAD_INPUT", "FAILED", "FAILED", "OK"])

    def test_a_stream_names_its_computer_and_keeps_its_source(self):
        seen, source = [], object()
        self.call(outlet=SimpleNamespace(open=lambda *both: seen.extend(both), write=seen.append))
        self.request.outlet.open(Response(OK), source)
        self.request.outlet.write(b"chunk")
        self.assertEqual(seen, [Response(OK, responder="here"), source, b"chunk"])
