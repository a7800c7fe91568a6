"""The journal of printed lines, and questions over a channel."""

import tempfile
from pathlib import Path

from twisted.internet import task
from twisted.internet.defer import CancelledError, Deferred
from twisted.trial import unittest

from edged.computer.deployed import log_file, logs
from edged.computer.deployed.data import DataFolders
from edged.deployment.disk import Disk
from edged.deployment.tasks import uninterrupted
from edged.net.wire import edged_pb2 as pb
from edged.net.wire.codec import Malformed
from edged.net.wire.control import MAX_MESSAGE, ControlChannel, Disconnected


class LambdaLogs(unittest.SynchronousTestCase):
    def test_those_that_print_most_lose_their_oldest_lines(self):
        lines = logs.LambdaLogs(task.Clock())
        lines.add("quiet", "v", "once")
        for number in range(1500):
            for name in "abcdefghij":
                lines.add(name, "v", f"{number:1000}")
        kept = [lines.read(name, 0) for name in "abcdefghij"]
        self.assertLess(1000 * sum(map(len, kept)), logs.BUDGET)
        self.assertEqual({int(each[-1].text) for each in kept}, {1499})
        self.assertEqual([line.text for line in lines.read("quiet", 0)], ["once"])
        self.assertEqual(lines.read("a", kept[0][-2].number), kept[0][-1:])


class LogFiles(unittest.TestCase):
    async def test_the_file_is_bounded_and_what_a_crash_has_cut_is_skipped(self):
        self.patch(log_file, "BUDGET", 50_000)
        disk = Disk(Path(self.enterContext(tempfile.TemporaryDirectory())))
        disk.claim()

        def opened():
            lines = logs.LambdaLogs(task.Clock())
            (file := log_file.LogFile(lines, disk, task.Clock())).load()
            return lines, file

        lines, file = opened()
        lines.add("removed", "v", "once")
        for number in range(10_000):
            lines.add("f", "v", f"\u00e9\n{number}")
            if number % 100 == 99:
                await file.save()
        self.assertLess((disk.folder / log_file.FILE).stat().st_size, 100_000)
        with (disk.folder / log_file.FILE).open("a") as cut:
            cut.write('["f", 1')
        again, file = opened()
        self.assertEqual(again.read("f", 0), lines.read("f", 0))
        again.forget("removed")
        again.add("f", "v", "later")
        await file.save()
        last, _ = opened()
        self.assertEqual((last.names(), last.read("f", 0)[-1].text), ({"f"}, "later"))


class Data(unittest.SynchronousTestCase):
    def test_each_name_has_a_folder_of_its_own(self):
        disk = Disk(Path(self.enterContext(tempfile.TemporaryDirectory())))
        data, names = DataFolders(disk), ["..", ".", "a/b", "a%2Fb", "\u4e2d" * 100]
        for size, name in enumerate(names, start=1):
            data.path(name).mkdir(parents=True)
            (data.path(name) / "file").write_bytes(b"x" * size)
        data.delete(names[:2])
        self.assertEqual(data.sizes(names[-1:]), dict(zip(names[2:], (3, 4, 5), strict=True)))


class Questions(unittest.SynchronousTestCase):
    def setUp(self):
        self.work, self.frames = Deferred(), []
        self.asker = ControlChannel(lambda frame: self.answerer.received(frame), None)
        self.answerer = ControlChannel(self.send_back, lambda question: self.work)

    def send_back(self, frame):
        self.frames.append(frame.ByteSize())
        self.asker.received(frame)

    def test_a_long_answer_comes_whole_in_frames_that_any_daemon_takes(self):
        asked = self.asker.ask(list=pb.Empty())
        self.work.callback(pb.Answer(data=bytes(range(256)) * 4000))
        self.assertEqual(self.successResultOf(asked).data, bytes(range(256)) * 4000)
        self.assertLess(max(self.frames), 2**16)

    def test_work_ends_with_its_question_or_its_connection(self):
        asked = self.asker.ask(list=pb.Empty())
        asked.cancel()
        self.failureResultOf(asked, CancelledError)
        self.assertTrue(self.work.called)
        self.work = Deferred()
        asked = self.asker.ask(list=pb.Empty())
        for end in (self.asker, self.answerer):
            end.close("lost")
        self.failureResultOf(asked, Disconnected)
        self.assertTrue(self.work.called)

    def test_parts_that_make_no_message_or_never_end_are_refused(self):
        self.assertRaises(Malformed, self.answerer.received, pb.Frame(part={"data": b"\xff"}))
        self.answerer.received(pb.Frame(part={"data": bytes(MAX_MESSAGE), "more": True}))
        self.assertRaises(Malformed, self.answerer.received, pb.Frame(part={"data": b"x"}))

    def test_a_status_and_a_confirmation_use_the_frames_of_earlier_releases(self):
        channel = ControlChannel(self.frames.append, None)
        status, confirmed, cancelled = channel.status(), channel.confirm(), channel.confirm()
        cancelled.cancel()
        self.failureResultOf(cancelled, CancelledError)
        confirms = [pb.Frame(membership={"confirm": number}) for number in (2, 3)]
        self.assertEqual(self.frames, [pb.Frame(id=1, status_request={}), *confirms])
        channel.received(pb.Frame(confirmed=3))
        channel.received(pb.Frame(id=1, status={"json": "{}"}))
        self.assertEqual(self.successResultOf(status).data, b"{}")
        self.assertNoResult(confirmed)
        channel.received(pb.Frame(confirmed=2))
        self.successResultOf(confirmed)

    def test_uninterrupted_work_ends_before_its_cancellation_shows(self):
        async def work():
            await self.work

        waiting = Deferred.fromCoroutine(uninterrupted(work()))
        for _ in range(2):
            waiting.cancel()
        self.assertNoResult(waiting)
        self.assertFalse(self.work.called)
        self.work.callback(None)
        self.failureResultOf(waiting, CancelledError)
