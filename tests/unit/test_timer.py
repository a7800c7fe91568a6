"""The timer that the logic uses wherever a delayed call may be replaced or cancelled."""

from twisted.internet.task import Clock
from twisted.trial.unittest import SynchronousTestCase

from edged.system.clock import Timer


class Timers(SynchronousTestCase):
    def setUp(self):
        self.clock, self.fired = Clock(), []
        self.timer = Timer(self.clock)

    def test_set_replaces_the_call_and_cancel_is_always_safe(self):
        self.timer.cancel()
        self.timer.set(1, self.fired.append, "replaced")
        self.timer.set(2, self.fired.append, "kept")
        self.clock.advance(2)
        self.timer.cancel()
        self.assertEqual((self.fired, self.timer.pending), (["kept"], False))

    def test_set_by_keeps_the_earliest_time(self):
        for due in (3, 1, 2):
            self.timer.set_by(due, self.fired.append, due)
        self.clock.advance(5)
        self.timer.set_by(4, self.fired.append, 4)
        self.clock.advance(0)
        self.assertEqual(self.fired, [1, 4])
