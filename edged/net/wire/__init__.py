"""Frames on TCP, and connections that carry many calls at once."""
