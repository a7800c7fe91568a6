"""A daemon's HTTP port: calls, probes and metrics."""
