"""Turns a daemon's status into Prometheus metrics."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any

from prometheus_client import Metric, ProcessCollector, generate_latest
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    InfoMetricFamily,
)
from prometheus_client.registry import Collector

from edged.calls import OK, Code
from edged.calls.metrics import BUCKETS, MAX_LABELS

CONTENT_TYPE = b"Content-Type: text/plain; version=0.0.4; charset=utf-8\r\n"

Status = dict[str, Any]

# A key of the status, the metric made of it, and its meaning. A daemon gives those that it has.
_GAUGES = (
    ("ready", "ready", "1 if it is worth sending calls here."),
    ("in_flight", "calls_in_flight", "Calls accepted and not yet answered."),
    ("connections", "connections", "Incoming connections of the wire protocol."),
    ("http_connections", "http_connections", "Incoming HTTP connections."),
    ("load", "load", "Busy share of the cores that it may use, over the last second."),
    ("controller", "controller_connected", "1 while the controller can be reached."),
    ("computer_count", "computers", "Computers that it knows of."),
    ("dispatcher_count", "dispatchers", "Dispatchers that are subscribed."),
)
_COUNTERS = (
    ("retries", "retries", "Attempts after a call's first."),
    ("rows_written", "rows_written", "Rows written to the database."),
    ("rows_dropped", "rows_dropped", "Rows that the database could not take."),
)
_OF_COMPUTERS = (
    ("reachable", "computer_reachable", "1 while the computer answers and has started."),
    ("load", "computer_load", "The computer's load, as last reported."),
    ("in_flight", "computer_calls_in_flight", "Calls under way at the computer."),
    ("delay", "computer_delay_seconds", "Moving average of the delay of its calls."),
)
_OF_LAMBDAS = (
    ("workers", "lambda_workers", "Calls of the lambda that can run at once."),
    ("in_flight", "lambda_calls_in_flight", "Calls of the lambda, running or waiting."),
    ("service_time", "lambda_service_seconds", "Typical time of a call, waiting left out."),
    ("expected_wait", "lambda_wait_seconds", "How long a new call is expected to wait."),
)
_OF_MODELS = (
    ("input", "input_tokens", 1, "Tokens of prompts, as the answers state them."),
    ("output", "output_tokens", 1, "Tokens that were generated, as the answers state them."),
    ("streamed", "streamed_tokens", 1, "Those of them that followed the first of a stream."),
    ("microseconds", "streaming_seconds", 1e-6, "The time that the streamed tokens took."),
)


def render(status: Status) -> bytes:
    return generate_latest(_StatusCollector(status))


class _StatusCollector(Collector):
    def __init__(self, status: Status) -> None:
        self._status = status

    def collect(self) -> Iterator[Metric]:
        status = self._status
        yield from ProcessCollector(registry=None).collect()
        for kind in ("computer", "dispatcher"):
            if f"{kind}s" in status:
                status.setdefault(f"{kind}_count", len(status[f"{kind}s"]))
        facts: dict[str, str] = {
            key: status[key] for key in ("role", "name", "version", "policy") if key in status
        }
        yield InfoMetricFamily("edged", "Which daemon this is.", value=facts)
        for family, rows in ((GaugeMetricFamily, _GAUGES), (CounterMetricFamily, _COUNTERS)):
            for key, name, meaning in rows:
                if status.get(key) is not None:
                    yield family(f"edged_{name}", meaning, float(status[key]))
        if "calls" in status:
            yield from _call_metrics(status)
        if status.get("tokens"):
            yield from _model_metrics(status)
        computers = ((c["name"], c.get("estimates", {}) | c) for c in status.get("computers", ()))
        yield from _labelled("computer", _OF_COMPUTERS, computers)
        yield from _labelled("lambda", _OF_LAMBDAS, status.get("lambdas", {}).items())


def _call_metrics(status: Status) -> list[Metric]:
    calls = CounterMetricFamily("edged_calls", "Calls that have ended.", labels=["code"])
    for code in Code:  # Zeros too, or a rate would miss each code's first failure.
        calls.add_metric([code.name], status["calls"].get(code.name, 0))

    meaning = "From arrival here to the answer, for calls that ended OK."
    delays = _histograms("edged_call_duration_seconds", meaning, status["durations"])

    meaning = "Calls of the lambda that did not end OK."
    errors = CounterMetricFamily("edged_lambda_errors", meaning, labels=["lambda", "code"])
    for (name, counts), code in itertools.product(status["errors"].items(), Code):
        if code is not OK:
            errors.add_metric([name, code.name], counts.get(code.name, 0))
    return [calls, delays, errors]


def _model_metrics(status: Status) -> Iterator[Metric]:
    for key, name, unit, meaning in _OF_MODELS:
        family = CounterMetricFamily(f"edged_{name}", meaning, labels=["lambda"])
        for lambda_name, counts in status["tokens"].items():
            family.add_metric([lambda_name], counts.get(key, 0) * unit)
        yield family
    meaning = "From sending a call to the first event of a model's stream."
    yield _histograms("edged_first_token_seconds", meaning, status["first_tokens"])


def _histograms(name: str, meaning: str, by_lambda: dict[str, list[float]]) -> Metric:
    family = HistogramMetricFamily(name, meaning, labels=["lambda"])
    edges = [*map(str, BUCKETS), "+Inf"]
    for label, (*bins, total) in by_lambda.items():
        family.add_metric([label], list(zip(edges, itertools.accumulate(bins), strict=True)), total)
    return family


def _labelled(
    label: str, rows: Iterable[tuple[str, str, str]], subjects: Iterable[tuple[str, Status]]
) -> Iterator[Metric]:
    chosen = list(itertools.islice(subjects, MAX_LABELS))
    for key, name, meaning in rows:
        family = GaugeMetricFamily(f"edged_{name}", meaning, labels=[label])
        for subject, figures in chosen:
            if key in figures:
                family.add_metric([subject], float(figures[key]))
        if family.samples:
            yield family
