import math
from random import Random

from hypothesis import given
from hypothesis import strategies as st
from twisted.internet.task import Clock
from twisted.trial.unittest import SynchronousTestCase

from edged.calls import OK, Code, Loss, Offer
from edged.dispatcher.core import Dispatcher, Limits
from edged.dispatcher.retries import RETRY_RESERVE
from edged.policies import POLICY_NAMES, Policy, load_policy
from edged.telemetry.recorder import MemoryRecorder
from tests.support.logic import Outcomes, ScriptedComputer, quick, request, run_until


class First(Policy):
    def __init__(self, host):
        super().__init__(host)
        self.learnt = []

    def choose(self, call, candidates, now):
        return candidates[0]

    def succeeded(self, call, computer, response, delay, now):
        self.learnt.append((response.processing_time, response.load, response.backlog))


class Bench:
    def __init__(self, policy=First, **limits):
        self.clock = Clock()
        self.recorder = MemoryRecorder()
        self.dispatcher = Dispatcher(
            "d", self.clock, policy, self.recorder, Random(1), Limits(**limits)
        )
        self.outcomes = Outcomes(self.clock)

    def add(self, name, retry=True, **behaviour):
        computer = ScriptedComputer(self.clock, name, **behaviour)
        self.dispatcher.endpoints.join(name, [Offer("work", retry=retry)], computer)
        return computer

    def call(self, then=1.0, **fields):
        ticket = self.dispatcher.handle(request(**fields), self.outcomes)
        run_until(self.clock, self.clock.seconds() + then)
        return ticket

    def attempts(self):
        return [(row[3], row[5], row[7]) for row in self.recorder.rows["dispatches"]]


class Forwarding(SynchronousTestCase):
    def test_a_call_leaves_one_row_with_its_id(self):
        bench = Bench()
        bench.add("a", delay=0.5, processing_time=0.25, load=0.5)
        bench.call(size=7, call_id=42)
        row = (0, "d", 42, 1, "work", "a", 7, "OK", 0.5, 0.25, 0.5, *[None] * 8)
        self.assertEqual(bench.recorder.rows["dispatches"], [row])

    def test_a_fault_in_learning_from_an_answer_does_not_lose_it(self):
        bench = Bench()
        bench.add("a")
        bench.dispatcher.policy.learnt = None
        self.assertRaises(AttributeError, bench.call)
        self.assertEqual((bench.outcomes.codes, bench.dispatcher.in_flight), ([OK], 0))

    def test_dry_runs_nothing(self):
        bench = Bench()
        computer = bench.add("a", delay=0.5)
        bench.call()
        bench.call(dry=True)
        self.assertEqual((bench.outcomes[1].estimate, computer.calls), (0.5, 1))

    def test_an_unknown_lambda_is_named_and_leaves_nothing(self):
        bench = Bench()
        bench.call(name="x" * 10_000)
        bench.dispatcher.informed = False
        bench.call(name="early")
        self.assertEqual(bench.outcomes.codes, [Code.UNKNOWN_LAMBDA, Code.UNAVAILABLE])
        self.assertLess(len(bench.outcomes[0].message), 200)
        self.assertEqual((bench.attempts(), bench.dispatcher.endpoints.pools), ([], {}))

    def test_limits_on_calls_and_bytes(self):
        bench = Bench(calls=2, bytes=100)
        bench.add("a")
        for size in (60, 60, 10, 10):
            bench.call(then=0, size=size)
        self.assertEqual(bench.outcomes.codes, [Code.OVERLOADED] * 2)

    def test_nonsense_never_reaches_the_policy(self):
        for nonsense in (math.nan, math.inf, -1.0, 1e300):
            bench = Bench()
            bench.add("a", delay=0.5, processing_time=nonsense, load=nonsense, backlog=nonsense)
            bench.call()
            self.assertEqual(bench.dispatcher.policy.learnt, [(0.5, 0.0, 0.0)])

    def test_a_computer_that_leaves_still_answers_and_only_then_frees_its_index(self):
        bench = Bench()
        bench.add("old", delay=2)
        bench.call()
        bench.dispatcher.endpoints.leave("old")
        bench.add("second")
        run_until(bench.clock, 3)
        bench.add("third")
        self.assertEqual(bench.outcomes.codes, [OK])
        self.assertEqual([c.index for c in bench.dispatcher.endpoints.computers.values()], [1, 0])


class Retries(SynchronousTestCase):
    def test_a_retry_goes_elsewhere_with_the_time_that_is_left(self):
        bench = Bench()
        bench.add("a", delay=0.25, code=Code.FAILED)
        second = bench.add("b")
        bench.call(timeout=1)
        self.assertEqual(bench.attempts(), [(1, "a", "FAILED"), (2, "b", "OK")])
        self.assertEqual(second.timeouts, [0.75])

    def test_a_lambda_that_opts_out_is_sent_again_only_if_it_cannot_have_run(self):
        for failure, expected in (
            ({"code": Code.FAILED}, Code.FAILED),
            ({"code": Code.UNAVAILABLE, "loss": Loss.SENT}, Code.UNAVAILABLE),
            ({"code": Code.UNAVAILABLE, "loss": Loss.UNSENT}, OK),
            ({"code": Code.OVERLOADED}, OK),
        ):
            bench = Bench()
            bench.add("a", retry=False, **failure)
            bench.add("b", retry=False)
            bench.call()
            self.assertEqual(bench.outcomes.codes, [expected])

    def test_a_caller_can_opt_out_too_and_learns_whether_the_call_may_have_run(self):
        for loss, attempts, not_run in ((Loss.SENT, 1, False), (Loss.UNSENT, 2, True)):
            bench = Bench()
            for name in "ab":
                bench.add(name, code=Code.UNAVAILABLE, loss=loss)
            bench.call(no_retry=True)
            self.assertEqual(
                (len(bench.attempts()), bench.outcomes[0].not_run), (attempts, not_run)
            )

    def test_bad_input_is_not_retried_and_blames_nobody(self):
        bench = Bench()
        first, second = (bench.add(name, code=Code.BAD_INPUT) for name in "ab")
        for _ in range(10):
            bench.call(then=0.02)
        self.assertEqual(first.calls + second.calls, 10)
        first.code = second.code = OK
        bench.call()
        self.assertEqual(bench.outcomes[-1].responder, "a")

    def test_a_call_runs_three_times_at_most(self):
        bench = Bench()
        computers = [bench.add(name, code=Code.FAILED) for name in "abcde"]
        bench.call()
        self.assertEqual([computer.calls for computer in computers], [1, 1, 1, 0, 0])

    def test_the_budget_keeps_retries_from_doubling_an_overload(self):
        bench = Bench()
        bench.add("a", delay=None, code=Code.OVERLOADED)
        second = bench.add("b", delay=None, code=Code.OVERLOADED)
        for _ in range(2000):
            bench.call(then=0)
        self.assertApproximates(second.calls, RETRY_RESERVE + 0.2 * 2000, 2)


behaviours = st.fixed_dictionaries(
    {
        "delay": st.sampled_from([None, 0.001, 0.3, 50.0]),
        "code": st.sampled_from([OK, OK, *(code for code in Code if code is not Code.CANCELLED)]),
    }
)
names = st.sampled_from("abcd")
steps = st.one_of(
    st.tuples(st.just("call"), st.sampled_from([0.0, 0.0005, 0.2, 5.0])),
    st.tuples(st.just("cancel"), st.integers(0, 100)),
    st.tuples(st.just("join"), st.tuples(names, behaviours)),
    st.tuples(st.just("leave"), names),
    st.tuples(st.just("wait"), st.sampled_from([0.0005, 0.1, 11.0])),
)


class AnyHistory(SynchronousTestCase):
    @quick
    @given(st.sampled_from(POLICY_NAMES), st.lists(behaviours, max_size=3), st.lists(steps))
    def test_each_call_gets_one_response_and_nothing_stays_in_flight(self, policy, first, history):
        bench = Bench(load_policy(policy, {}))
        dispatcher, calls, known = bench.dispatcher, [], set()
        joins = [("join", pair) for pair in zip("abc", first, strict=False)]
        for step, argument in [*joins, ("call", 0.0), ("call", 0.2), *history]:
            if step == "call":
                outcome = Outcomes(bench.clock)
                outcome.wanted = 1
                outcome.ticket = dispatcher.handle(request(size=5, timeout=argument), outcome)
                calls.append(outcome)
            elif step == "cancel" and (outcome := calls[argument % len(calls)]).ticket:
                outcome.wanted = len(outcome)
                outcome.ticket.cancel()
            elif step == "join":
                bench.add(argument[0], **argument[1])
                known.add(dispatcher.endpoints.computers[argument[0]])
            elif step == "leave":
                dispatcher.endpoints.leave(argument)
            elif step == "wait":
                run_until(bench.clock, bench.clock.seconds() + argument)
        run_until(bench.clock, bench.clock.seconds() + 200)
        self.assertEqual([len(call) for call in calls], [call.wanted for call in calls])
        self.assertEqual((dispatcher.in_flight, dispatcher.bytes_in_flight), (0, 0))
        self.assertEqual([computer.in_flight for computer in known], [0] * len(known))
        self.assertEqual(dispatcher.endpoints.leaving, set())
