"""A lambda's queue and instances, and the memory that they share."""
