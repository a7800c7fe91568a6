"""Reads topologies from graph files, as the public collections publish them."""
