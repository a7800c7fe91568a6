from twisted.internet.task import Clock
from twisted.trial.unittest import SynchronousTestCase

from edged.calls import Chain, Key, Request, client_behind
from edged.computer.instances.spec import Instance
from edged.computer.nested import NestedCalls
from edged.computer.runner import Job


class Inheriting(SynchronousTestCase):
    def blocked(self, instance):
        pass

    def handle(self, request, reply):
        self.sent = request

    def test_a_nested_call_has_its_callers_client_priority_and_time_but_not_its_key(self):
        clock = Clock()
        outer = Request("b", b"", 0, 42, client=client_behind(5, 77), chain=Chain(41, ("a",)))
        outer.background, outer.key = True, Key("app", "digest")
        parent = Job(outer, 0.0)
        parent.deadline = 10.0
        clock.advance(4)
        calls = NestedCalls(Instance(self), self, clock)
        for own, expected in ((0, 6), (2, 2), (60, 6)):
            calls.start(Request("c", b"", 0, timeout=own, soft=not own), [parent], self.fail)
            self.assertEqual((self.sent.timeout, self.sent.soft), (expected, False))
        self.assertEqual((self.sent.client, self.sent.background, self.sent.key), (77, True, None))
        self.assertEqual(self.sent.chain, Chain(42, ("a", "b")))
