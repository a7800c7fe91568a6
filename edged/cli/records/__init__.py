"""Commands that read recorded calls."""
