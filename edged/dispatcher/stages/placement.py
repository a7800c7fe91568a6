"""Puts the placement router in front of the policy, for the lambdas that are deployed.

A retry must be routed too, so this stage wraps the choice of a computer and not `handle`.
"""

from edged.dispatcher.pool import Pool
from edged.dispatcher.stages.base import Stage, StageHost
from edged.placement.router import Router
from edged.policies.base import Computer


class Placement(Stage):
    def __init__(self, host: StageHost) -> None:
        super().__init__(host)
        self.router = Router(host, host.policy, host.endpoints.computers)

    def pool_changed(self, name: str, pool: Pool) -> None:
        if pool.deployed:
            pool.policy, pool.on_decided = self.router, self.router.sent

    def computer_removed(self, computer: Computer, now: float) -> None:
        self.router.removed(computer, now)

    def stop(self) -> None:
        self.router.stop()
