"""Commands that start, stop and inspect daemons."""
