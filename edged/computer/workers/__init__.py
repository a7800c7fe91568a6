"""The processes that do a real lambda's work, so that no fault of theirs reaches the daemon."""
