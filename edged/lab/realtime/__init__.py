"""The backends that run a scenario on real daemons, in real time.

The user's process starts a driver, which builds the network, starts the daemons and plays the
clients. Each of the two clears everything away if the other dies.
"""
