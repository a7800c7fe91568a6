"""One bad computer or one bad caller costs only its own calls, whatever the policy."""

import itertools
from collections import deque
from random import Random

from twisted.trial.unittest import SynchronousTestCase

from edged.calls import OK, Code, Http, Loss, Offer, Response, http_headers
from edged.calls.failures import VERDICT_TIME
from edged.dispatcher.core import Dispatcher
from edged.lab.sim.loop import Loop
from edged.policies import POLICY_NAMES, load_policy
from edged.telemetry.recorder import MemoryRecorder
from tests.support.logic import request, run_until
from tests.unit.test_dispatcher_logic import Bench

BAD, HANG = 1, 2  # Sizes, which stand for inputs.


class Workers:
    """A computer with a queue, whose lambda refuses BAD and hangs on HANG, or on all if broken."""

    def __init__(self, clock, delay, workers=2, hang=2.0):
        self.clock, self.delay, self.free, self.hang = clock, delay, workers, hang
        self.broken = 0
        self.started = []
        self.queue = deque()

    def handle(self, request, reply):
        if request.dry:
            return self.clock.callLater(0.001, reply, Response(OK, estimate=self.delay))
        job = Job(self.broken or request.size, reply)
        self.queue.append(job)
        self.fill()
        return job

    def fill(self):
        while self.free and self.queue:
            if (job := self.queue.popleft()).reply:
                self.free -= 1
                self.started.append(job.size)
                delay = {BAD: 0.001, HANG: self.hang}.get(job.size, self.delay)
                self.clock.callLater(delay, self.finish, job, delay)

    def finish(self, job, delay):
        self.free += 1
        self.fill()
        code = {BAD: Code.BAD_INPUT, HANG: Code.FAILED}.get(job.size, OK)
        if job.reply:
            job.reply(Response(code, processing_time=delay, final=job.size == HANG))


class Job:
    def __init__(self, size, reply):
        self.size, self.reply = size, reply

    def cancel(self):
        self.reply = None


class Site:
    def __init__(self, policy):
        self.clock = Loop()
        make = load_policy(policy, {})
        self.dispatcher = Dispatcher("d", self.clock, make, MemoryRecorder(), Random(1))

    def add(self, name, delay=0.02, broken=0, workers=2, hang=2.0, **offer):
        computer = Workers(self.clock, delay, workers, hang)
        computer.broken = broken
        self.dispatcher.endpoints.join(name, [Offer("work", workers, workers, **offer)], computer)
        return computer

    def failures(self, sizes, callers=1, rate=0, **fields):
        """Of the good inputs, from callers who each wait for an answer, or else at a rate."""
        sizes, failed = deque(sizes), []

        def call():
            if sizes:
                size = sizes.popleft()
                self.dispatcher.handle(request(size=size, **fields), lambda r: ended(size, r))

        def ended(size, response):
            failed.extend([response.code] * (not size and response.code is not OK))
            if not rate:
                self.clock.callLater(0.001, call)

        for number in range(len(sizes) if rate else callers):
            self.clock.callLater(rate and number / rate, call)
        self.clock.run()
        return len(failed)


class EveryPolicy(SynchronousTestCase):
    def test_a_computer_that_refuses_everything_fails_under_5_percent(self):
        for policy, callers, warm in itertools.product(POLICY_NAMES, (1, 8, 32), (0, 50)):
            if callers == 32 and not warm:  # The first burst goes out before anything is known.
                continue
            site = Site(policy)
            site.add("b"), site.add("c")
            site.failures([0] * warm, callers)
            site.add("a", broken=BAD)
            self.assertLess(site.failures([0] * 300, callers), 15, (policy, callers, warm))

    def test_one_that_starts_to_refuse_is_left_and_used_again_once_mended(self):
        for policy in POLICY_NAMES:
            site = Site(policy)
            fast, _ = site.add("a", 0.005), site.add("b")
            site.failures([0] * 100)
            fast.broken = BAD
            self.assertLess(site.failures([0] * 300), 15, policy)
            fast.broken, fast.started = 0, []
            site.failures([0] * 2000, 4)
            self.assertGreater(len(fast.started), 100, policy)

    def test_bad_input_runs_once_and_takes_few_calls_from_the_best_computer(self):
        random = Random(2)
        for sizes in (
            [BAD] * 200 + [0] * 200,
            [BAD, 0] * 200,
            *([BAD * (random.random() < share) for _ in range(2000)] for share in (0.1, 0.5, 0.9)),
        ):
            site = Site("legacy")
            best, other = site.add("a"), site.add("b")
            self.assertEqual(site.failures([0] * 20 + sizes), 0)
            self.assertEqual(len(best.started + other.started), 20 + len(sizes))
            self.assertLess(other.started.count(0), 0.02 * len(sizes), sizes.count(0))

    def test_a_lambda_that_hangs_on_one_computer_fails_under_3_percent(self):
        loads = ({"callers": 1}, {"callers": 16}, {"rate": 50})
        for policy, load, timeout, warm in itertools.product(POLICY_NAMES, loads, (1, 30), (0, 50)):
            site = Site(policy)
            hanging, _ = site.add("a", 0.01), site.add("b")
            site.failures([0] * warm, 4)
            hanging.broken = HANG
            failed = site.failures([0] * 300, **load, timeout=timeout)
            self.assertLess(failed, 9, (policy, load, timeout, warm))

    def test_so_does_one_whose_usual_delay_is_near_the_deadline(self):
        for policy in POLICY_NAMES:
            site = Site(policy)
            hanging, _ = site.add("a", 0.4), site.add("b", 0.6)
            site.failures([0] * 20)
            hanging.broken = HANG
            self.assertLess(site.failures([0] * 300, timeout=1), 9, policy)

    def test_a_deadline_too_short_for_any_computer_sets_none_aside(self):
        site = Site("legacy")
        best, _ = site.add("a", 0.4), site.add("b", 0.6)
        for _ in range(20):
            site.failures([0], timeout=0.2), site.failures([0] * 10)
        self.assertGreater(len(best.started), 150)

    def test_an_input_that_hangs_costs_one_worker_and_no_other_call(self):
        for policy in POLICY_NAMES:
            site = Site(policy)
            computers = [site.add(name) for name in "abc"]
            self.assertEqual(site.failures([0] * 50 + [HANG] + [0] * 200, 4, timeout=3), 0, policy)
            self.assertEqual(sum(c.started.count(HANG) for c in computers), 1, policy)

    def test_calls_that_are_stuck_on_workers_go_elsewhere_if_they_may_run_twice(self):
        for policy, retry in itertools.product(POLICY_NAMES, (True, False)):
            site = Site(policy)
            hanging = site.add("a", 0.01, workers=8, hang=30, retry=retry)
            other = site.add("b", workers=8, retry=retry)
            site.failures([0] * 50, rate=20)
            hanging.broken, hanging.started, other.started = HANG, [], []
            failed = site.failures([0] * 100, rate=20, timeout=3)
            if retry:
                self.assertEqual(failed, 0, policy)
            else:
                self.assertEqual(len(other.started), 100 - failed, policy)

    def test_a_hanging_input_among_stuck_calls_never_takes_the_last_worker(self):
        for policy, workers, count in itertools.product(POLICY_NAMES, (1, 2, 8), (2, 3)):
            site = Site(policy)
            computers = [site.add(name, workers=workers, hang=30) for name in "abc"[:count]]
            site.failures([0] * 50, rate=20)
            sizes = [0] * 5 + [HANG] + [0] * 100
            failed = site.failures(sizes, rate=20, timeout=3)
            # With two workers in all, a trial of the hung one must not move to the last either.
            self.assertLessEqual(failed, 2 * (workers * count == 2), (policy, workers))
            self.assertLess(sum(c.started.count(HANG) for c in computers), min(3, workers * count))

    def test_a_servers_4xx_answers_eject_nothing(self):
        for status in (400, 401, 404, 422, 429):
            bench = Bench()
            answer = http_headers.answer(request(http=Http()), status, b"")
            first = bench.add("a", code=answer.code, status=status, final=answer.final)
            bench.add("b")
            for _ in range(50):
                bench.call(then=0.05)
            self.assertEqual(first.calls, 50, status)


class Causes(SynchronousTestCase):
    def test_the_most_telling_failure_reaches_the_caller(self):
        lost = {"code": Code.UNAVAILABLE, "loss": Loss.UNSENT}
        for telling in (
            {"code": Code.FAILED},
            {"code": Code.OVERLOADED},
            {"code": Code.OVERLOADED, "status": 429, "output": b"later"},
            {"code": Code.UNAVAILABLE, "status": 503, "output": b"loading"},
        ):
            for order in itertools.permutations([lost, telling, {"code": Code.UNKNOWN_LAMBDA}]):
                bench = Bench()
                for name, behaviour in zip("abc", order, strict=True):
                    bench.add(name, **behaviour)
                bench.call()
                (response,) = bench.outcomes
                self.assertEqual({key: getattr(response, key) for key in telling}, telling)
                self.assertFalse(response.not_run)

    def test_a_servers_own_answer_moves_on_only_for_429_and_503_and_only_if_it_may(self):
        for answer, retry, expected in (
            ({"code": Code.OVERLOADED, "status": 429}, True, 1),
            ({"code": Code.UNAVAILABLE, "status": 503}, True, 1),
            ({"code": Code.OVERLOADED, "status": 429}, False, 0),
            ({"code": Code.UNAVAILABLE, "status": 503}, False, 0),
            ({"code": Code.FAILED, "status": 500, "final": True}, True, 0),
        ):
            bench = Bench()
            bench.add("a", retry, **answer)
            second = bench.add("b", retry)
            bench.call()
            self.assertEqual(second.calls, expected, answer)


class Offers(SynchronousTestCase):
    def bench(self, **offers):
        bench, computers = Bench(timeout=1), []
        for name, fields in offers.items():
            computers.append(bench.add(name))
            bench.dispatcher.endpoints.join(name, [Offer("work", **fields)], computers[-1])
        return bench, *computers

    def test_a_computer_with_no_live_worker_is_called_last(self):
        bench, first, second = self.bench(a={"ready": False}, b={})
        bench.call()
        self.assertEqual((first.calls, second.calls), (0, 1))
        bench.dispatcher.endpoints.leave("b")
        bench.call()
        self.assertEqual(first.calls, 1)

    def test_only_a_soft_deadline_grows_to_the_lambdas_timeout(self):
        bench, first, _ = self.bench(a={}, b={"timeout": 90.0})
        bench.call(soft=True), bench.call(soft=True, timeout=100), bench.call(timeout=2)
        self.assertEqual(bench.dispatcher.endpoints.notices, {"work": Offer("work", timeout=90.0)})
        bench.dispatcher.endpoints.leave("b")
        bench.call(soft=True)
        self.assertEqual(
            (first.timeouts, bench.dispatcher.endpoints.notices), ([90, 100, 2, 1], {})
        )

    def test_a_whole_request_goes_only_where_it_is_taken(self):
        bench, plain, whole = self.bench(a={}, b={"http": True})
        whole.code = Code.FAILED
        for http in (Http(b"GET"), Http(target=b"/p"), Http(headers=b"X: y\r\n")):
            bench.call(http=http)
        self.assertEqual((plain.calls, whole.calls), (0, 3))
        bench.dispatcher.endpoints.leave("b")
        bench.call(http=Http(b"GET")), bench.call(http=Http())
        self.assertEqual((bench.outcomes.codes[3:], plain.calls), ([Code.BAD_INPUT, OK], 1))


class Readiness(SynchronousTestCase):
    def setUp(self):
        self.bench = Bench()
        self.computer = self.bench.add("a")
        self.bench.call(client=1)

    def problem(self, code, calls=4, **fields):
        self.computer.code = code
        for _ in range(calls):
            self.bench.call(**fields)
        failures = self.bench.dispatcher.endpoints.pools["work"].failures
        return failures.problem(self.bench.clock.seconds())

    def test_it_ends_while_every_call_fails_and_returns_with_a_success_or_with_no_calls(self):
        self.assertIn("4 calls failed", self.problem(Code.FAILED, client=1))
        self.assertEqual(self.problem(OK, 1, client=1), "")
        self.assertIn("FAILED", self.problem(Code.FAILED, client=1))
        run_until(self.bench.clock, self.bench.clock.seconds() + VERDICT_TIME)
        self.assertEqual(self.problem(OK, 0), "")

    def test_one_callers_bad_calls_do_not_end_it(self):
        self.assertEqual(self.problem(Code.FAILED, client=2), "")
        self.assertEqual(self.problem(Code.BAD_INPUT, 20, client=1), "")
        self.assertEqual(self.problem(OK, 20, client=1, timeout=0.005), "")
