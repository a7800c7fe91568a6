"""Join codes, and the hub's table of them."""

import time

from hypothesis import given, settings
from hypothesis import strategies as st
from twisted.internet import task

from edged.daemon.document import Document
from edged.errors import EdgedError
from edged.fleet import invites
from edged.fleet.codes import PREFIX, JoinCode, parse_code
from tests.support.daemons import DaemonTestCase
from tests.support.records import FolderTestCase

CODES = st.builds(
    JoinCode,
    st.booleans(),
    st.binary(min_size=32, max_size=32),
    st.binary(min_size=16, max_size=16),
    st.sampled_from(["h:1", "hub.example.org:6470", "[2001:db8::1]:6470", "x" * 250 + ":1"]),
)
quick = settings(max_examples=60, derandomize=True, deadline=None)


class Codes(FolderTestCase):
    def cause(self, text):
        return str(self.assertRaises(EdgedError, parse_code, text))

    @quick
    @given(CODES)
    def test_a_code_survives_the_ways_in_which_people_pass_it_on(self, code):
        text = code.encode()
        for passed in (text, f"\ufeff`{text.upper()}`\r\n", f'"{text[:70]}\n  {text[70:]}"'):
            self.assertEqual(parse_code(passed), code)

    @quick
    @given(CODES, st.data())
    def test_a_short_code_is_told_from_a_mistyped_one(self, code, data):
        text = code.encode()
        self.assertIn("cut short", self.cause(text[: data.draw(st.integers(1, len(text) - 1))]))
        at = data.draw(st.integers(len(PREFIX) + 4, len(text) - 1))  # After the length.
        other = data.draw(st.sampled_from("abz27!").filter(lambda each: each != text[at]))
        self.assertIn("is wrong", self.cause(text[:at] + other + text[at + 1 :]))
        self.assertIn("is wrong", self.cause(text + other))

    @quick
    @given(st.text())
    def test_other_text_is_refused(self, text):
        self.assertIn("code", self.cause(text) + self.cause(PREFIX + text))


class Invites(DaemonTestCase):
    def setUp(self):
        super().setUp()
        self.clock = task.Clock()
        self.invites = invites.Invites(Document(self.folder / "invites.json"), self.clock)

    async def outcome(self, secret, source="here", fault=""):
        try:
            async with self.invites.use(secret.hex(), source):
                if fault:
                    raise EdgedError(fault)
        except EdgedError as error:
            return str(error)
        return "admitted"

    async def test_a_code_is_spent_by_success_alone_and_only_its_hash_is_kept(self):
        secret = await self.invites.create(False, 60, 2, "ada")
        self.assertNotIn(secret.hex(), (self.folder / "invites.json").read_text())
        self.assertEqual(await self.outcome(secret, fault="taken"), "taken")
        self.assertEqual([await self.outcome(secret) for _ in range(2)], ["admitted"] * 2)
        self.assertIn("already been used", await self.outcome(secret))

    async def test_a_code_expires_and_goes_with_whoever_made_it(self):
        old, hers = [await self.invites.create(True, 60, 1, by) for by in ("bob", "ada")]
        await self.invites.cancel_from("ada")
        self.assertIn("is wrong", await self.outcome(hers))
        later = time.time() + 61
        self.patch(invites, "time", type("Time", (), vars(time) | {"time": lambda: later}))
        self.assertIn("expired at", await self.outcome(old))

    async def test_guesses_are_limited_for_each_address(self):
        secret = await self.invites.create(False, 60, 2, "ada")
        for _ in range(invites.GUESSES):
            self.assertIn("is wrong", await self.outcome(b"guess"))
        self.assertIn("too many wrong codes", await self.outcome(secret))
        self.assertEqual(await self.outcome(secret, "elsewhere"), "admitted")
        self.clock.advance(invites.GUESS_INTERVAL)
        self.assertEqual(await self.outcome(secret), "admitted")
