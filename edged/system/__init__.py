"""Clocks, timers, back-off, CPUs and child processes: what edged needs of the operating system."""
