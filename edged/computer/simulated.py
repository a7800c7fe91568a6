"""Simulated lambdas: a `Schedule` kept in step with a clock."""

import math
from hashlib import blake2b
from random import Random
from statistics import NormalDist

from edged.calls import OK, Buffer, Code, Offer, Response
from edged.computer.config import ProcessorConfig, SimulatedLambda
from edged.computer.cost import stated_operations, stated_output
from edged.computer.runner import Job, Runner
from edged.computer.schedule import Container, Schedule, Task
from edged.system.clock import Clock, Timer

# Each call's output is a slice of this, which costs no memory until it is read.
_ZEROS = memoryview(bytes(64 * 2**20))


class Processor:
    def __init__(self, config: ProcessorConfig, clock: Clock) -> None:
        self.config = config
        self.now = clock.seconds
        self._clock = clock
        self._sampled_at = clock.seconds()
        self._schedule: Schedule[Job | None] = Schedule(
            config.cores, config.speed, config.memory, self._sampled_at
        )
        self._timer = Timer(clock)

    @property
    def speed(self) -> float:
        return self._schedule.speed

    def set_speed(self, speed: float) -> None:
        ended = self._schedule.advance(self._clock.seconds())
        self._schedule.speed = speed
        self._settle(ended)

    def sample(self) -> float:
        """The share of the cores that was busy since the previous sample."""
        schedule, now = self._schedule, self._clock.seconds()
        ended = schedule.advance(now)
        available = (now - self._sampled_at) * schedule.cores
        load = min(1.0, schedule.busy_time / available) if available > 0.0 else 0.0
        self._sampled_at, schedule.busy_time = now, 0.0
        self._settle(ended)
        return load

    def add(self, task: Task[Job | None]) -> None:
        ended = self._schedule.advance(self._clock.seconds())
        self._schedule.add(task)
        self._settle(ended)

    def cancel(self, task: Task[Job | None]) -> None:
        # Short of the next completion, which could start this very task.
        before_next = math.nextafter(self._schedule.next_completion(), -math.inf)
        self._schedule.advance(min(self._clock.seconds(), before_next))
        self._schedule.cancel(task)
        self._settle([])

    def predict(self, task: Task[Job | None]) -> float:
        now = self._clock.seconds()
        self._settle(self._schedule.advance(now))
        return max(0.0, self._schedule.completion_of(task) - now)

    def snapshot(self) -> Schedule[Job | None]:
        """A copy of the true queues, for the lab's oracle."""
        return self._schedule.copy()

    def _wake(self, due: float) -> None:
        # Rounding can bring the timer slightly before its time.
        until = max(self._clock.seconds(), due)
        self._settle(self._schedule.advance(until))

    def _settle(self, ended: list[Task[Job | None]]) -> None:
        """Set the timer, and only then answer, since an answer may bring the next call."""
        schedule = self._schedule
        if schedule.started:
            for task in schedule.started:
                assert task.owner is not None
                task.owner.started = True
            schedule.started.clear()
        due = schedule.next_completion()
        if due != self._timer.due:
            self._timer.cancel()
            self._timer.set_by(due, self._wake, due)
        for task in ended:
            assert task.owner is not None
            response = Response(OK, _ZEROS[: task.output], task.output)
            # As a real worker would time it, with whatever sharing the cores cost.
            response.service_time = task.ended - task.began
            response.cores = schedule.cores
            task.owner.finish(response)


class SimulatedRunner(Runner):
    calls_hold_memory = True

    def __init__(
        self, name: str, config: SimulatedLambda, processor: Processor, random: Random
    ) -> None:
        cores = min(config.workers, processor.config.cores)
        self.offer = Offer(name, cores, config.workers, config.retry, hedge=config.hedge)
        self._config = config
        self._processor = processor
        self._container = Container(config.workers)
        self._random = random
        sigma = math.sqrt(math.log1p(config.noise**2))
        self._log_noise = NormalDist(-(sigma**2) / 2, sigma) if sigma else None
        self._salt = random.getrandbits(64)

    def submit(self, job: Job) -> None:
        request = job.request
        task = self.task(
            request.size, request.input, request.call_id or self._random.getrandbits(63)
        )
        stall = self._config.stall
        # It depends on the time, so that two executions of one call stall independently.
        if stall.share and self._draw(request.call_id, self._processor.now()) < stall.share:
            task.operations *= stall.factor
        installed = self._processor.config.memory
        if task.memory > installed:
            message = f"the call needs {task.memory} bytes of memory, of {installed:.0f} installed"
            job.finish(Response(Code.OVERLOADED, message=message))
        elif task.output > len(_ZEROS) and not 0 < len(request.input) < request.size:
            # A stated output is only a number in virtual time, where inputs are cut short too.
            message = f"an output of {task.output} bytes is more than can be simulated"
            job.finish(Response(Code.BAD_INPUT, message=message))
        else:
            task.owner, job.task = job, task
            self._processor.add(task)

    def dequeue(self, job: Job) -> None:
        assert isinstance(job.task, Task)
        self._processor.cancel(job.task)

    def predict(self, size: int) -> float:
        task = self.task(size)
        if task.memory > self._processor.config.memory:
            return math.inf
        return self._processor.predict(task)

    def task(self, size: int, data: Buffer = b"", call_id: int = 0) -> Task[Job | None]:
        """What a call needs. Without an id, it has no noise."""
        config = self._config
        stated = stated_operations(data) if data else None
        operations = config.operations(size) if stated is None else stated
        if call_id and self._log_noise:
            # The noise is the call's own: every computer with this seed finds the same.
            operations *= math.exp(self._log_noise.inv_cdf(self._draw(call_id)))
        memory, output = int(config.memory(size)), int(config.output(size))
        if data and (stated_size := stated_output(data)) is not None:
            output = stated_size
        return Task(self._container, operations, memory, None, output)

    def _draw(self, *keys: float) -> float:
        """A random number between 0 and 1 that depends only on the seed and the keys."""
        text = "/".join(map(str, (self._salt, *keys)))
        return (int.from_bytes(blake2b(text.encode(), digest_size=6).digest()) + 0.5) / 2**48
