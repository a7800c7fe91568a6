"""Finding the model in a request, and the usage in an answer."""

import json
from unittest import mock

from hypothesis import given
from hypothesis import strategies as st
from twisted.trial.unittest import SynchronousTestCase

from edged.calls import traffic
from edged.calls.metrics import CallMetrics
from edged.calls.usage import Usage, UsageReader
from edged.net.http import model_search
from tests.support.logic import quick

WORDS = st.sampled_from(["model", "messages", "role", "user"]) | st.text('"\\[]{}:,é a')
VALUES = st.recursive(
    st.none() | st.integers() | WORDS,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WORDS, inner, max_size=3),
    max_leaves=8,
)


def search(body, kind=b"application/json"):
    """What it finds, and how often it yields."""
    steps, pauses = model_search.search(memoryview(body), kind), 0
    try:
        while next(steps) is None:
            pauses += 1
    except StopIteration as end:
        return end.value, pauses


def affinity(*contents, **more):
    roles = ["system", *["user", "assistant"] * len(contents)]
    messages = [{"content": c, "role": r} for c, r in zip(contents, roles, strict=False)]
    return search(json.dumps({"messages": messages, "model": "m"} | more).encode())[0].affinity


class Search(SynchronousTestCase):
    @quick
    @given(st.dictionaries(WORDS, VALUES), st.integers(2, 40), st.sampled_from([None, 1]))
    def test_it_agrees_with_the_json_module_wherever_it_pauses(self, asked, window, indent):
        with mock.patch.object(model_search, "WINDOW", window):
            found, _ = search(json.dumps(asked, indent=indent).encode())
        model = asked.get("model")
        self.assertEqual(found.model, model if isinstance(model, str) else None)

    @quick
    @given(st.lists(st.sampled_from([*'"\\[]{}:\0', '"messages"', '"user"'])))
    def test_it_ends_on_what_is_not_json(self, parts):
        self.assertIsNone(search("".join(parts).encode())[0].model)

    def test_a_large_body_of_any_shape_is_searched_in_small_steps(self):
        for bulk in ("x" * 10**6, "\\" * 10**6, [1] * 400_000, [[]] * 10_000, ["a"] * 200_000):
            found, pauses = search(json.dumps({"input": bulk, "model": "m"}).encode())
            self.assertEqual(found.model, "m")
            self.assertGreater(pauses, 25)

    def test_a_form_has_its_model_anywhere_but_in_a_file(self):
        part = b'--%b\r\nContent-Disposition: form-data; name="%b"\r\n\r\n%b\r\n'
        decoy = part % (b"other", b"model", b"wrong") + b"--other--"
        for size in range(model_search.WINDOW - 140, model_search.WINDOW - 100):
            body = part % (b"a.b", b"file", decoy + b"-" * size) + part % (b"a.b", b"model", b"m")
            found, _ = search(body + b"--a.b--\r\n", b'Multipart/Form-Data; boundary="a.b"')
            self.assertEqual(found, ("m", 0))

    def test_only_the_start_of_a_conversation_makes_its_affinity(self):
        first = affinity("Be brief.", "Hello")
        self.assertEqual(first, affinity("Be brief.", "Hello", "Hi", "x" * 10**5, stream=True))
        others = affinity("Be brief.", "Bye"), affinity("Be kind.", "Hello"), affinity("user")
        self.assertEqual((len({first, *others}), others[-1]), (4, 0))


class Usages(SynchronousTestCase):
    @quick
    @given(st.integers(1, 200))
    def test_a_stream_may_be_cut_anywhere(self, size):
        events = [{"usage": None}, {"usage": {"prompt_tokens": 9, "completion_tokens": 2}}]
        events += [{"content": '"usage": {"prompt_tokens": 1}'}]
        data = b": waiting\n\n" + "".join(f"data: {json.dumps(e)}\n\n" for e in events).encode()
        reader = UsageReader(b"Content-Type: text/event-stream\r\n")
        for start in range(0, len(data), size):
            reader.feed(memoryview(data)[start : start + size], start // size)
        self.assertEqual(reader.usage(), (9, 2, (data.index(b"data:") + 4) // size))

    def test_only_counts_are_taken(self):
        for stated, expected in (
            (b'{"input_tokens": 3, "output_tokens": 0}', Usage(3, 0)),
            (b'{"prompt_tokens": -1, "completion_tokens": true}', Usage()),
            (b'{"prompt_tokens": 1e99, "completion_tokens": "2"}', Usage()),
            (b'{"prompt_tokens": ' + b"[" * 8000, Usage()),
        ):
            reader = UsageReader(b"")
            reader.feed(b'{"usage": %b}' % stated, 1.0)
            self.assertEqual(reader.usage(), expected)

    def test_the_figures_of_the_page(self):
        metrics = CallMetrics()
        metrics.traffic = traffic.Traffic()
        metrics.used("chat", Usage(100, 21, 0.5), 2.5)
        metrics.used("chat", Usage(20, 9), 60.0)
        self.assertTrue(traffic.is_sound(tallies := metrics.traffic.tallies()))
        figures = traffic.model_figures(tallies["chat"], 10.0)
        self.assertEqual([round(each, 1) for each in figures.values()], [12, 3, 10, 0.5, 0.5])
