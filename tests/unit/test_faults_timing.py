"""On a fake clock: how soon a fault is noticed, and what is not taken for one."""

import math
from collections import Counter

from edged.calls import OK, Code, Offer, Request, Response
from edged.client.failover import Failover
from edged.dispatcher.endpoint_table import LAPSE_TIME
from edged.dispatcher.membership import GRACE
from edged.net.http.answers import for_call
from edged.net.wire import codec
from edged.net.wire import edged_pb2 as pb
from edged.net.wire.connection import Wire
from edged.policies import POLICY_NAMES
from tests.support.virtual import VirtualTestCase


class Scripted:
    """A computer that gives every call the same answer after a fixed time."""

    def __init__(self, clock, seconds, code=OK, **fields):
        self.calls = 0
        self._clock, self._seconds, self._code, self._fields = clock, seconds, code, fields

    def handle(self, request, reply):
        self.calls += not request.dry
        return self._clock.callLater(self._seconds, reply, Response(self._code, **self._fields))


class TimedTestCase(VirtualTestCase):
    def each_policy(self):
        for policy in POLICY_NAMES:
            self.setUp()
            yield policy

    def scripted(self, name, *script, **fields):
        handler = Scripted(self.clock, *script, responder=name, **fields)
        self.serve(name, handler, offers=[Offer("work")])
        return handler


class Silence(TimedTestCase):
    def test_no_call_fails_or_takes_3_s_when_a_computer_dies_or_falls_silent(self):
        for harm in (lambda host: host.kill(), lambda host: setattr(host, "silent", True)):
            for policy in self.each_policy():
                favourite = self.computer("a", 0.02, cores=4)
                self.computer("b", 0.05, cores=4)
                self.dispatch(policy)
                answers = self.load(50, 8)
                self.clock.advance(2)
                while not favourite.server.handler.present:
                    self.clock.advance(0.001)
                harm(favourite)
                self.clock.advance(12)
                self.assertAllOk(answers)
                self.assertGreater(self.dispatcher.retries, 0, policy)
                self.assertLess(max(delay for _, delay in answers), 3, policy)
                self.assertEqual(self.dispatcher.in_flight, 0, policy)

    def test_a_silent_computer_costs_one_wait_and_is_used_again_when_it_answers(self):
        host = self.computer("a")
        self.computer("b")
        self.dispatch("random")
        host.silent = True
        self.load(20, 2)
        self.clock.advance(4)
        during = self.load(20, 30)
        self.clock.advance(31)
        self.assertLess(max(delay for _, delay in during), 0.5)
        host.mend()
        after = self.load(20, 5)
        self.clock.advance(6)
        self.assertEqual({response.responder for response, _ in after}, {"a", "b"})

    def test_computers_that_fall_silent_together_cost_one_wait_in_all(self):
        hosts = [self.computer(name) for name in "abcd"]
        self.dispatch("legacy")
        for host in hosts[:3]:
            host.silent = True
        answers = self.load(5, 1)
        self.clock.advance(10)
        self.assertAllOk(answers)
        self.assertTrue(0.5 < max(delay for _, delay in answers) < 2.5)

    def test_a_pause_shorter_than_our_patience_is_forgiven(self):
        host = self.computer("a")
        self.computer("b")
        self.dispatch("legacy")
        host.silent = True
        self.clock.advance(1.4)
        self.call(answers := [])
        host.mend()
        self.clock.advance(1)
        self.call(answers)
        self.clock.advance(1)
        self.assertEqual([response.responder for response, _ in answers], ["b", "a"])

    def test_a_long_call_is_not_silence(self):
        self.computer("a", 25)
        self.dispatch()
        self.call(answers := [])
        self.clock.advance(26)
        self.assertAllOk(answers)

    def test_nor_is_a_long_frame_on_a_slow_link(self):
        self.computer("a", output=2_000_000).bandwidth = 200_000
        self.dispatch()
        self.call(answers := [], size=2_000_000)
        self.clock.advance(29)
        self.assertAllOk(answers)
        self.assertGreater(answers[0][1], 20)


class Membership(TimedTestCase):
    def test_a_controller_that_knows_nobody_costs_only_the_dead(self):
        self.computer("alive")
        dead = self.computer("dead")
        self.dispatch()
        dead.silent = True
        self.tell(first_part=True, last_part=True)
        self.clock.advance(GRACE + 100)
        self.assertEqual(list(self.dispatcher.endpoints.computers), ["alive"])

    def test_a_computer_lost_to_the_controller_is_kept_while_it_answers(self):
        host = self.computer("a")
        self.dispatch()
        self.tell(lost=["a"])
        self.clock.advance(100)
        self.assertEqual(list(self.dispatcher.endpoints.computers), ["a"])
        host.silent = True
        self.clock.advance(3)
        self.assertEqual(list(self.dispatcher.endpoints.computers), [])

    def test_a_computer_that_restarts_needs_no_controller_to_be_used_again(self):
        old = self.computer("a")
        self.dispatch()
        old.server.announce(pb.Announcement(name="a", address="a"))  # Its goodbye.
        self.clock.advance(1)
        self.assertEqual(self.dispatcher.endpoints.pools, {})
        old.kill()
        self.clock.advance(100)
        self.computer("a")
        self.clock.advance(3)
        self.call(answers := [])
        self.clock.advance(1)
        self.assertAllOk(answers)

    def test_over_http_a_lambda_is_expected_back_only_if_it_went_with_its_computer(self):
        def status():
            self.call(answers := [])
            [(response, _)] = answers
            self.assertEqual(response.code, Code.UNKNOWN_LAMBDA)
            answer = for_call(response, 1, 0.0, dry=False)
            return answer.status, b"Retry-After" in answer.headers

        self.computer("a")
        self.dispatch()
        self.tell(left=["a"])
        self.assertEqual(status(), (503, True))
        self.clock.advance(LAPSE_TIME + 1)
        self.assertEqual(status(), (404, False))
        self.tell("a")
        self.tell(left=["a"])
        self.tell("a")
        self.dispatcher.endpoints.join("a", [Offer("other")], None)  # A reload has taken it away.
        self.assertEqual(status(), (404, False))

    def test_a_change_keeps_what_was_learnt_of_the_others(self):
        for policy in self.each_policy():
            self.computer("a")
            self.dispatch(policy)
            self.load(20, 2)
            self.clock.advance(3)

            def learnt():
                computer = self.dispatcher.endpoints.computers["a"]
                return self.dispatcher.policy.describe(computer, self.clock.now)

            before = learnt()
            self.assertTrue(any(before.values()), policy)
            self.computer("b")
            self.tell("b")
            self.tell(left=["b"])
            self.tell("a", first_part=True, last_part=True)
            self.assertEqual(learnt(), before, policy)


class BadComputers(TimedTestCase):
    def test_failing_in_1_ms_attracts_no_traffic(self):
        for code in (Code.FAILED, Code.OVERLOADED):
            for policy in self.each_policy():
                broken = self.scripted("a", 0.001, code, message="out of order")
                self.computer("b", 0.05, cores=4)
                self.dispatch(policy)
                answers = self.load(40, 20)
                self.clock.advance(21)
                self.assertAllOk(answers)
                self.assertLess(broken.calls, 0.05 * len(answers), (policy, code))

    def test_nonsense_poisons_no_estimate(self):
        figures = ("processing_time", "service_time", "load", "backlog", "estimate")
        for value in (math.nan, math.inf, -5.0, 1e300):
            for policy in self.each_policy():
                self.scripted("a", 0.05, present=2**32 - 1, **dict.fromkeys(figures, value))
                self.computer("b", 0.05)
                self.dispatch(policy)
                answers = self.load(20, 3)
                self.clock.advance(1)
                for session in self.hosts["a"].server.sessions:
                    session.send(*codec.response_frame(2**60, Response(OK)))  # An unknown id.
                self.clock.advance(3)
                self.assertAllOk(answers)
                numbers = [n for row in self.recorder.rows["dispatches"] for n in row[8:] if n]
                for computer in self.dispatcher.endpoints.computers.values():
                    numbers += self.dispatcher.policy.describe(computer, self.clock.now).values()
                self.assertEqual([n for n in numbers if not 0 <= n < 100], [], (policy, value))


class Overload(TimedTestCase):
    def test_at_three_times_capacity_goodput_holds_and_refusals_are_quick(self):
        for timeout in (0.0, 0.5):
            self.setUp()
            self.computer("a", 0.05, cores=4)
            self.computer("b", 0.1, cores=2)
            capacity = 4 / 0.05 + 2 / 0.1
            self.dispatch()
            self.load(3 * capacity, 5, timeout=timeout)
            self.clock.advance(5)
            before = self.dispatcher.outcomes.successes
            answers = self.load(3 * capacity, 10, timeout=timeout)
            self.clock.advance(10)
            self.assertGreater(self.dispatcher.outcomes.successes - before, 0.9 * capacity * 10)
            codes = Counter(response.code for response, _ in answers)
            self.assertEqual(set(codes), {OK, Code.OVERLOADED})
            self.assertLess(max(delay for r, delay in answers if r.code is not OK), 0.01)

    def test_a_deadline_travels_to_the_computer_less_the_time_spent(self):
        first = self.computer("a", 60)
        second = self.computer("b", 60).server.handler
        self.dispatch("legacy")
        self.call(answers := [], timeout=10)
        self.clock.advance(4)
        first.kill()
        self.clock.advance(1)
        self.hosts["b"].silent = True  # So that no cancellation can reach it.
        self.clock.advance(4.9)
        self.assertEqual(second.outcomes.failures[Code.DEADLINE_EXCEEDED], 0)
        self.clock.advance(0.2)
        self.assertEqual(second.outcomes.failures[Code.DEADLINE_EXCEEDED], 1)
        self.assertEqual(len(answers), 1)

    def test_a_call_that_its_client_gives_up_at_the_deadline_counts_as_late_everywhere(self):
        computer = self.computer("a", 60).server.handler
        self.dispatch()
        self.serve("front", self.dispatcher, "dispatcher")
        client = Failover(Wire(self.clock), {"front": self.connector("front")})
        self.call(answers := [], client, timeout=0.2)
        withdrawn = client.handle(Request("work", b"", 0, timeout=0.2), answers.append)
        self.clock.callLater(0.15, withdrawn.cancel)
        self.clock.advance(1)
        self.assertEqual([response.code for response, _ in answers], [Code.DEADLINE_EXCEEDED])
        for daemon in (self.dispatcher, computer):
            self.assertEqual(
                +daemon.outcomes.failures, {Code.DEADLINE_EXCEEDED: 1, Code.CANCELLED: 1}
            )
