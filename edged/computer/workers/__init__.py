"""The processes that run a lambda's Python code, so that no fault of theirs reaches the daemon."""
