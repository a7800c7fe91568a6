"""Compares the dispatchers' estimates with what they then measured."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from edged.analysis.columns import Array, Column, Columns, Labels, integers, reals, rows_by_label
from edged.analysis.records import SOURCES, Period, Records

_SAMPLE = 5000
# Latency is whatever part of an attempt's delay was not spent at the computer.
_MEASURED = {"latency": "(delay - processing_time)", "processing_time": "processing_time"}
_ESTIMATED = "(estimated_latency NOT NULL OR estimated_processing_time NOT NULL)"


@dataclass(frozen=True)
class Error:
    """Absolute errors in seconds, over the OK attempts that had an estimate."""

    count: int = 0
    median: float = math.nan
    mean: float = math.nan

    @classmethod
    def of(cls, errors: Array) -> "Error":
        known = errors[~np.isnan(errors)]
        if not len(known):
            return cls()
        mean = float(known.mean())
        return cls(len(known), float(np.median(known, overwrite_input=True)), mean)


@dataclass(frozen=True)
class Errors:
    latency: Error = Error()
    processing_time: Error = Error()

    def figures(self) -> dict[str, float]:
        return {
            "latency_error_median": self.latency.median,
            "latency_error_mean": self.latency.mean,
            "processing_error_median": self.processing_time.median,
            "processing_error_mean": self.processing_time.mean,
        }


class Estimates:
    """Reads the errors, in all and by group. It may be made in any thread."""

    def __init__(self, records: Records, by: str | None, workload: str | None) -> None:
        self._by, self._workload, self._groups = by, workload, Labels()
        with records.reopened() as self._records:
            self.total, self.groups = self._errors()
            self.sample = self._sample()

    def _errors(self) -> tuple[Errors, dict[str, Errors]]:
        columns = {
            name: reals(f"abs(estimated_{name} - {measured})")
            for name, measured in _MEASURED.items()
        }
        arrays = self._read(columns, self._by, None)
        total = Errors(*(Error.of(arrays[name]) for name in _MEASURED))
        names = self._groups.names
        # An attempt whose call is in none of the files has no client or workload, and is -1.
        return total, {
            names[number - 1]: Errors(*(Error.of(arrays[name][rows]) for name in _MEASURED))
            for number, rows in (rows_by_label(arrays["group"] + 1) if self._by else ())
            if number
        }

    def _sample(self) -> dict[str, tuple[Array, Array]]:
        """For "latency" and "processing_time", some measurements and their estimates."""
        columns = {name: reals(measured) for name, measured in _MEASURED.items()}
        columns |= {f"estimated_{name}": reals(f"estimated_{name}") for name in _MEASURED}
        files = sum(len(period.connections) for period in self._records.periods)
        arrays = self._read(columns, None, max(100, _SAMPLE // files))
        pairs = {name: (arrays[name], arrays[f"estimated_{name}"]) for name in _MEASURED}
        return {name: (x[~np.isnan(x + y)], y[~np.isnan(x + y)]) for name, (x, y) in pairs.items()}

    def _read(
        self, columns: dict[str, Column], by: str | None, sample: int | None
    ) -> dict[str, Array]:
        result = Columns(dict.fromkeys(columns, np.float64) | ({"group": np.int32} if by else {}))
        for period in self._records.periods:
            for batch in self._batches(period, columns, by, sample):
                result.extend(batch)
        return result.arrays()

    def _batches(
        self, period: Period, columns: dict[str, Column], by: str | None, sample: int | None
    ) -> Iterator[dict[str, Array]]:
        rows = period.select("dispatches", _ESTIMATED, "time >= :start", "code = 'OK'")
        own_label = SOURCES["dispatchers"].labels.get(by or "")
        if own_label:
            columns = columns | {"group": self._groups.column(own_label)}
        by_caller = None if own_label else by
        if by_caller is None and self._workload is None:
            yield from rows.batches(columns, sample)
            return
        call_ids, groups = self._calls(period, by_caller)
        columns = columns | {"call": integers("call_id")}
        for batch in rows.batches(columns, sample):
            positions = np.searchsorted(call_ids[:-1], batch["call"])
            found = call_ids[positions] == batch["call"]
            if by_caller:
                batch["group"] = np.where(found, groups[positions], -1)
            if self._workload is not None:
                batch = {name: values[found] for name, values in batch.items()}
            yield batch

    def _calls(self, period: Period, by: str | None) -> tuple[Array, Array]:
        """The sorted identifiers of the calls, and their groups, each with a last dummy.

        The tables have no index and may be in different files, so the join is done here.
        """
        columns = {"call": integers("call_id")}
        if by:
            columns["group"] = self._groups.column(SOURCES["clients"].labels[by])
        rows = period.select(
            "calls", "(:workload IS NULL OR workload = :workload)", workload=self._workload
        )
        calls = rows.read(columns)
        order = np.argsort(calls["call"], kind="stable")
        groups = calls.pop("group")[order] if by else np.empty(0, np.int32)
        return np.append(calls.pop("call")[order], -2), np.append(groups, np.int32(-1))
