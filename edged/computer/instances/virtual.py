"""Instances of deployed lambdas that have no process: simulated ones, and the echo."""

from functools import partial

from edged.calls import Code, Response
from edged.computer.instances.spec import Instance, InstanceSpec, Owner
from edged.computer.runner import Job, Runner
from edged.placement.settings import Terms
from edged.system.clock import Clock, Timer


class _Task(Job):
    """Stands for a pool's job on the simulated processor, where it may yet wait for memory."""

    __slots__ = ("instance", "job")
    instance: "VirtualInstance"
    job: Job

    def cancel(self) -> None:
        if not self.started:
            self.instance.runner.dequeue(self)
            self.finish(Response(Code.CANCELLED))

    def finish(self, response: Response) -> None:
        instance, self.task = self.instance, None
        instance.pool.answered(instance, self.job, response, instance.clock.seconds())
        instance.pool.freed(instance)


class VirtualInstance(Instance):
    """It holds all of the lambda's workers, and its start only takes time."""

    def __init__(self, pool: Owner, runner: Runner, start_up: float, clock: Clock) -> None:
        super().__init__(pool)
        self.concurrency = runner.offer.workers
        self.runner = runner
        self.clock = clock
        self._start_up = start_up
        self._starting = Timer(clock)

    def start(self) -> None:
        if self._start_up:
            self._starting.set(self._start_up, self.pool.ready, self)
        else:
            self.pool.ready(self)

    def run(self, jobs: list[Job], now: float) -> None:
        (job,) = jobs
        job.work = task = _Task(job.request, now)
        task.instance, task.job = self, job
        self.runner.submit(task)

    def stop(self) -> None:
        self._starting.cancel()
        self.pool.exited(self)


def virtual_spec(runner: Runner, terms: Terms, clock: Clock) -> InstanceSpec:
    make = partial(VirtualInstance, runner=runner, start_up=terms.start_up, clock=clock)
    return InstanceSpec(runner.offer, make, terms=terms, measured=False)
