"""Graphs of tasks: reading them, and running one for each arrival."""
