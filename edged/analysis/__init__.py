"""Computes percentiles, shares, loads and estimation errors from recorded calls."""

from edged.analysis.summary import Group, Summary, summarise

__all__ = ["Group", "Summary", "summarise"]
