"""Affinity, and models that take turns in memory, on a fake clock."""

from collections import Counter
from dataclasses import replace
from random import Random

from twisted.trial.unittest import SynchronousTestCase

from edged.calls import OK, Offer, Response
from edged.computer.config import QueueConfig
from edged.dispatcher.core import Dispatcher
from edged.dispatcher.models import ModelTable
from edged.dispatcher.stages.placement import Placement
from edged.policies.queue_aware.policy import QueueAware
from edged.telemetry.recorder import NullRecorder
from tests.support.logic import Outcomes, request
from tests.support.placement import Managed, Time


def dispatcher_on(clock):
    return Dispatcher("d", clock, QueueAware, NullRecorder(), Random(1))


class Caching:
    """Serves one call at a time, and more quickly if it has seen the value."""

    def __init__(self, clock, name, hit, miss):
        self.clock, self.name, self.hit, self.miss = clock, name, hit, miss
        self.seen, self.free_at = set(), 0.0

    def handle(self, request, reply):
        took = self.hit if request.affinity in self.seen else self.miss
        self.seen.add(request.affinity)
        self.free_at = max(self.free_at, self.clock.now) + took
        delay = self.free_at - self.clock.now
        response = Response(OK, responder=self.name, processing_time=delay, service_time=took)
        return self.clock.callLater(delay, reply, response)


class Affinity(SynchronousTestCase):
    def fleet(self, **times):
        self.clock = Time()
        self.computers = [Caching(self.clock, name, *each) for name, each in times.items()]
        return self.another(self.computers)

    def another(self, computers, **offered):
        dispatcher = dispatcher_on(self.clock)
        for each in computers:
            dispatcher.endpoints.join(each.name, [Offer("work", **offered)], each)
        return dispatcher

    def places(self, dispatcher, values, gap=1.1, size=100):
        outcomes = [Outcomes(self.clock) for _ in values]
        for value, outcome in zip(values, outcomes, strict=True):
            dispatcher.handle(request(size=size, affinity=value), outcome)
            self.clock.advance(gap)
        while not all(outcomes):
            self.clock.advance(0.1)
        return [outcome[0].responder for outcome in outcomes]

    def test_dispatchers_agree_and_only_a_leavers_values_move(self):
        dispatcher, values = self.fleet(a=(0.1, 1), b=(0.1, 1), c=(0.1, 1)), range(1, 151)
        before = self.places(dispatcher, values)
        self.assertGreater(min(Counter(before).values()), 35)
        self.assertEqual(self.places(self.another(self.computers[::-1]), values), before)
        dispatcher.endpoints.leave("b")
        moves = set(zip(before, self.places(dispatcher, values), strict=True))
        self.assertEqual(moves, {("a", "a"), ("c", "c"), ("b", "a"), ("b", "c")})

    def test_a_hot_value_spreads_and_then_returns(self):
        dispatcher = self.fleet(**dict.fromkeys("abcdefghijkl", (0.1, 0.2)))
        [home] = set(self.places(dispatcher, [7] * 5))
        began = self.clock.now
        self.places(dispatcher, [7] * 900, gap=1 / 90)  # One computer would need 90 s.
        self.assertLess(self.clock.now - began, 10.5)
        self.assertEqual(set(self.places(dispatcher, [7] * 5)), {home})

    def test_a_call_waits_for_its_computer_only_if_that_saves_time(self):
        for miss, computers in ((1.0, 1), (0.1, 2)):
            dispatcher = self.fleet(a=(0.1, miss), b=(0.1, miss))
            self.places(dispatcher, [*range(1, 13)] * 2)
            self.assertEqual(len(set(self.places(dispatcher, [7] * 6, gap=0))), computers)

    def test_a_long_conversation_waits_longer_for_its_computer(self):
        for size, computers in ((100, 2), (1000, 1)):
            self.fleet(a=(0.1, 0.1), b=(0.1, 0.1))
            dispatcher = self.another(self.computers, models=("m",))
            self.places(dispatcher, [*range(1, 13)] * 2, gap=0.11)
            self.assertEqual(len(set(self.places(dispatcher, [7] * 6, 0, size))), computers)

    def test_a_slow_computer_is_left_until_it_recovers(self):
        dispatcher = self.fleet(fast=(0.01, 0.1), slow=(0.5, 1.0))
        self.assertLess(self.places(dispatcher, range(1, 101)).count("slow"), 12)
        self.computers[1].hit, self.computers[1].miss = 0.01, 0.1
        self.assertGreater(self.places(dispatcher, range(101, 401))[-100:].count("slow"), 35)

    def test_a_value_keeps_to_one_instance(self):
        host = Managed(1000)
        pool = host.deploy("work", instances=3, start_up=0.01, service=1.0)
        for _ in range(9):
            host.call("work")
        host.clock.advance(4)

        def instance(value):
            host.call("work", affinity=value)
            [busy] = [each for each in pool.instances if each.running]
            host.clock.advance(1.001)
            return busy

        pool.spec = replace(pool.spec, terms=replace(pool.spec.terms, idle=1e6))
        first, second = ([instance(value) for value in range(1, 41)] for _ in range(2))
        self.assertEqual((first, len(set(first))), (second, 3))


class Names(SynchronousTestCase):
    def test_a_model_outlasts_its_last_computer_but_not_its_removal(self):
        dispatcher = dispatcher_on(clock := Time())
        table, endpoints = ModelTable(dispatcher), dispatcher.endpoints
        endpoints.join("a", [Offer("chat", models=("x", "y")), Offer("other")], None)
        endpoints.join("a", [Offer("chat", models=("x",)), Offer("old", models=("z",))], None)
        endpoints.join("a", [Offer("chat", models=("x",))], None)
        endpoints.leave("a")
        self.assertEqual(table.models(), {"x": ("chat", 0)})
        clock.advance(601)
        self.assertEqual(table.models(), {})


class Swapping(SynchronousTestCase):
    def alternate(self, machines, start_up, seconds=60, service=0.05):
        """Calls two models in turn, 20 times a second, with memory for one on each machine."""
        dispatcher = dispatcher_on(clock := Time())
        hosts = [Managed(150, f"c{number}", clock) for number in range(machines)]
        for host in hosts:
            for name in "ab":
                offered = {"start_up": start_up, "revision": 1, "models": (name,)}
                host.deploy(name, start_up=start_up, service=service, each=4, offered=offered)
            host.computer.install(host.manager.pools, [], QueueConfig())
            host.manager.on_change = dispatcher.stage(Placement).router.heard
            host.manager.on_change(host.manager.warmth())
            dispatcher.endpoints.join(host.computer.name, host.computer.offers, host.computer)
        calls = []
        for number in range(20 * seconds):
            calls.append((name := "ab"[number % 2], clock.now, outcome := Outcomes(clock)))
            dispatcher.handle(request(name, soft=True), outcome)
            clock.advance(0.05)
            for host in hosts:
                self.assertLessEqual(len(host.alive), 1)
        clock.advance(300)
        self.assertEqual(Counter(outcome[0].code for *_, outcome in calls), {OK: len(calls)})
        return hosts, calls

    def test_one_machine_serves_the_waiting_calls_of_each_in_turn(self):
        for start_up in (0.5, 30.0):
            [host], calls = self.alternate(1, start_up)
            turn = start_up + min(3 * start_up, 10)
            self.assertLess(len(host.starts), 60 / turn + 4)
            # No call waits for more than the other model's turn, and its own.
            self.assertLess(max(o.times[0] - sent for _, sent, o in calls), 2 * turn + 0.5)

    def test_a_turn_lasts_until_those_that_waited_are_served_or_others_would_be_late(self):
        for timeout, served in ((100, 20), (12, 9)):
            host = Managed(150)
            for name in "ab":
                host.deploy(name, service=0.8, offered={"models": (name,), "start_up": 1.0})
            calls, other = [host.call("a") for _ in range(20)], host.call("b", timeout=timeout)
            host.clock.advance(100)
            self.assertEqual(other.codes, [OK])
            self.assertEqual(sum(each.times < other.times for each in calls), served)

    def test_two_machines_each_settle_on_one(self):
        for start_up in (0.5, 30.0):
            hosts, calls = self.alternate(2, start_up)
            self.assertEqual([len(host.starts) for host in hosts], [1, 1])
            self.assertEqual(len({(name, o[0].responder) for name, _, o in calls}), 2)
