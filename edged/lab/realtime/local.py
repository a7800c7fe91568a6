"""The `local` backend: real daemons on loopback."""

from edged.lab.realtime.backend import RealTimeBackend


class LocalBackend(RealTimeBackend):
    network = "edged.lab.realtime.network:Network"
