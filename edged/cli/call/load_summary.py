"""Computes and formats the figures of an `edged load` run."""

import math
from typing import Any

from edged.cli.call.load_generator import LATE, Generator
from edged.client.core import Core
from edged.files.output import printable

PERCENTILES = {"p50": 50, "p90": 90, "p99": 99, "p999": 99.9}
_LATE_SHARE = 0.01  # From here on, lateness shows in the 99th percentile.
_BUSY = 0.9
_NAMED_RESPONDERS = 10


def figures(generator: Generator, cpu_time: float, core: Core) -> dict[str, Any]:
    load, histogram = generator.load, generator.histogram
    elapsed = generator.ended - generator.started
    counted_time = max(0.0, elapsed - load.warm_up)
    delay = {name: histogram.percentile(percent) for name, percent in PERCENTILES.items()}
    delay |= {"mean": histogram.mean, "max": histogram.percentile(100)}
    delay |= {f"{name}_all": histogram.percentile(p, True) for name, p in PERCENTILES.items()}
    cpu_share = cpu_time / elapsed if elapsed else 0.0
    lag = _lag(generator)
    warnings = [lag] if lag else []
    if cpu_share > _BUSY and elapsed > 1:
        warnings.append(f"the generator used {cpu_share:.0%} of a core, so it may be the limit")
    if core.writer and core.writer.dropped:
        warnings.append(f"{core.writer.dropped} rows could not be written to {core.writer.path}")
    return {
        "lambda": load.name,
        "arrivals": load.arrivals,
        "calls": histogram.ok + histogram.failed,
        "ok": histogram.ok,
        "failed": histogram.failed,
        "failures": {code.name: count for code, count in histogram.failures.most_common()},
        "duration": counted_time,
        "throughput": histogram.ok / counted_time if counted_time else 0.0,
        "delay": delay,
        "responders": dict(sorted(histogram.responders.items(), key=lambda item: -item[1])),
        "generator": {
            "sent": generator.sent,
            "resent": core.handler.resent,
            "unsent": generator.unsent,
            "late": generator.late,
            "worst_lag": generator.worst_lag,
            "cpu_time": cpu_time,
            "fell_behind": bool(lag),
        },
        "warnings": warnings,
    }


def as_text(figures: dict[str, Any]) -> str:
    ok, delay = figures["ok"], figures["delay"]
    failures = ", ".join(f"{count} {code}" for code, count in figures["failures"].items())
    lines = [
        f"{figures['lambda']}, {figures['arrivals']}: {figures['calls']} calls in"
        f" {figures['duration']:.2f} s, {figures['throughput']:.1f} answered a second",
        f"  failed    {failures or 0}",
    ]
    if ok:
        lines.append(f"  delay ms  {_row(delay, '', *PERCENTILES, 'max', 'mean')}")
        if failures:
            lines.append(f"  of all    {_row(delay, '_all', *PERCENTILES)}")
        shares = [
            f"{printable(name)} {count / ok:.0%}" for name, count in figures["responders"].items()
        ]
        more = ", ..." if len(shares) > _NAMED_RESPONDERS else ""
        lines.append(f"  answered  {', '.join(shares[:_NAMED_RESPONDERS])}{more}")
    return "\n".join(lines)


def _row(delay: dict[str, float], suffix: str, *names: str) -> str:
    times = {name.replace("p999", "p99.9"): 1e3 * delay[name + suffix] for name in names}
    return "  ".join(f"{n} {t:.2f}" if t < math.inf else f"{n} failed" for n, t in times.items())


def _lag(generator: Generator) -> str:
    if not generator.unsent and generator.late <= _LATE_SHARE * generator.sent:
        return ""
    text = (
        f"the generator fell behind: {generator.late} of {generator.sent} calls left over"
        f" {LATE * 1e3:g} ms late (at worst {generator.worst_lag * 1e3:.0f} ms),"
        " which their delays include"
    )
    if generator.unsent:
        text += f"; about {generator.unsent} more were never sent"
    if generator.hit_limit:
        text += f"; it reached --in-flight {generator.load.in_flight}"
    return text
