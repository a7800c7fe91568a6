"""Reads users' files, whatever program saved them, and writes results."""
