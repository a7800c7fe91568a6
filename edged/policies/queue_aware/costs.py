"""What a call costs: on each computer, a power of its size with an exponent of its own.

Everything here is a logarithm, so a curve is a straight line. What a computer has not shown yet is
taken from the other computers and from its other lambdas, and the benefit of the doubt goes to it.
"""

from math import exp, log, sqrt

from edged.policies.queue_aware.trend import Trend

SMALL_INPUT = 256  # Bytes. Smaller inputs are much alike.
_SHORTEST = 1e-5  # Seconds. Shorter calls are all alike.
_CLASSES = 4  # Of sizes, for each factor of e.
_LONGEST = 30.0  # Keeps `exp` in range.

# What is believed before any answer.
_FIRST_TIME = log(0.01)
_FIRST_GROWTH = 0.5  # The exponent: between a fixed cost and a linear one.
_FIRST_NOISE = 0.2

# Variances.
NEW_COMPUTER = 0.5
OWN_GROWTH = 0.12
BEND = 0.02
DRIFT = 3e-5  # Of a computer's speed, for each call of the lambda.
_LEAST_NOISE = 0.003

OPTIMISM = 0.7  # Standard deviations.
OUTLIER = 3.0  # Likewise.
COLD = 0.7  # A first call that takes twice as long as expected is put down to loading.
MEMORY = 50.0  # Calls.
_SHARED_MEMORY = 200.0


class SizeClass:
    """How far calls of about one size are off the line, on all computers alike."""

    __slots__ = ("bend", "factor", "output", "weight")

    def __init__(self) -> None:
        self.bend = self.weight = 0.0
        self.factor = 1.0  # exp(bend)
        self.output = 0  # Bytes.


class Speed:
    """How much slower a computer is than the usual one, over all its lambdas."""

    __slots__ = ("outlier", "slowness", "weight")

    def __init__(self) -> None:
        self.slowness = self.weight = 0.0
        self.outlier = 0  # Whether its last call was far slower (1) or faster (-1) than expected.


class Costs:
    """What all computers teach about one lambda. A gigabyte of sizes makes some 60 classes."""

    def __init__(self) -> None:
        self.line = Trend()
        self.line.y = _FIRST_TIME
        self.growth = 0.0
        self.noise = _FIRST_NOISE  # The variance that nothing explains.
        self.spread = sqrt(_FIRST_NOISE)
        self.reach = 1.0  # The factor by which a call may be off without being a surprise.
        self._evidence = 0.5
        self.calls = self.samples = 0
        self.unseen = SizeClass()
        self._classes: dict[int, SizeClass] = {}

    def class_of(self, log_size: float) -> SizeClass:
        return self._classes.get(int(_CLASSES * log_size)) or self.unseen

    def note_output(self, log_size: float, output: int) -> SizeClass:
        key = int(_CLASSES * log_size)
        kind = self._classes.get(key) or self._classes.setdefault(key, SizeClass())
        kind.output = self.unseen.output = output
        return kind

    def is_small(self, log_size: float) -> bool:
        """Whether a call is cheap enough to risk on a doubtful computer."""
        return log_size <= self.line.x + 0.1 or not self.samples

    def usual(self, log_size: float) -> float:
        return self.line.y + self.growth * (log_size - self.line.x)

    def learn_error(self, kind: SizeClass, error: float, part: float) -> None:
        """`part` is the share of the error's variance that is noise, and not ignorance."""
        if self._evidence < MEMORY:
            self._evidence += part
        noise = self.noise + (part * error * error - self.noise) * part / self._evidence
        self.noise = noise = noise if noise > _LEAST_NOISE else _LEAST_NOISE
        self.spread = sqrt(noise)
        self.reach = exp(OUTLIER * self.spread)
        if kind.weight < _SHARED_MEMORY:
            kind.weight += part
        kind.bend += error * part / (kind.weight + noise / BEND)
        kind.factor = exp(kind.bend) if kind.bend < _LONGEST else kind.factor

    def learn_line(self, speed: Speed, log_size: float, log_time: float, weight: float) -> None:
        line, inertia = self.line, self.noise / OWN_GROWTH
        speed.weight = min(speed.weight, MEMORY) + weight
        if line.weight:  # The first computer is the yardstick of the others.
            slowness = log_time - self.usual(log_size)
            speed.slowness += (slowness - speed.slowness) * weight / speed.weight
        line.weight = min(line.weight, _SHARED_MEMORY)
        line.add(log_size, log_time - speed.slowness, weight, _SHARED_MEMORY * (1.0 + inertia))
        self.growth = (line.xy + inertia * _FIRST_GROWTH) / (line.xx + inertia)


class Curve:
    """One lambda on one computer, with a core to itself."""

    __slots__ = (
        *("_costs", "learnt_at", "_line", "_outlier", "_speed"),
        *("_doubt", "_level", "_slope", "_slope_doubt"),
        *("above", "below", "height", "pivot"),
    )

    def __init__(self, costs: Costs, speed: Speed) -> None:
        self._costs, self._speed = costs, speed
        self._line = Trend()
        self.learnt_at = self._outlier = 0
        self.refresh()

    def time(self, log_size: float) -> float:
        """A hopeful mean, in seconds, before the size's own factor."""
        away = log_size - self.pivot
        return exp(self.height + away * (self.above if away > 0.0 else self.below))

    def hope(self, log_size: float) -> float:
        """By what factor a larger call than it has had might be quicker than `time` says."""
        away = log_size - self.pivot
        return exp(-min(2.0 * sqrt(self._slope_doubt), abs(self.above)) * away) if away > 0 else 1.0

    def refresh(self) -> None:
        """Weigh its own calls against what the others have taught by now."""
        costs, line, noise = self._costs, self._line, self._costs.noise
        self.pivot = line.x if line.weight else costs.line.x
        prior = costs.usual(self.pivot) + (0.0 if line.weight else self._speed.slowness)
        total = line.weight + noise / NEW_COMPUTER
        self._level = level = prior + (line.y - prior) * line.weight / total
        self._doubt = noise / total
        inertia = noise / OWN_GROWTH
        slope = (line.xy + inertia * costs.growth) / (line.xx + inertia)
        # Steeper would be a step, and `exp` must stay in range.
        self._slope = slope = slope if -4.0 < slope < 4.0 else 4.0 if slope > 0.0 else -4.0
        self._slope_doubt = noise / (line.xx + inertia) if costs.samples else 0.0
        # A computer that has shown nothing at all must get calls until it does.
        doubt = self._doubt if self._speed.weight else 4 * self._doubt
        height = level + noise / 2 - OPTIMISM * sqrt(doubt)
        self.height = height if height < _LONGEST else _LONGEST
        hope = OPTIMISM * sqrt(self._slope_doubt)
        self.above, self.below = slope - hope, slope + hope

    def learn(self, log_size: float, output: int, time: float, blur: float, cold: bool) -> bool:
        """Take in one call, and tell whether it was a surprise.

        `blur` is the variance of the measurement itself. A `cold` call may have paid for loading.
        """
        costs, line, speed = self._costs, self._line, self._speed
        weight = costs.noise / (costs.noise + blur)
        kind = costs.note_output(log_size, output)
        away = log_size - self.pivot
        expected = self._level + self._slope * away
        error = log(time + _SHORTEST) - kind.bend - expected
        if cold and (error > COLD or not costs.samples):
            return True
        neglect, self.learnt_at = costs.calls - self.learnt_at, costs.calls
        costs.samples += 1
        outlier = 0
        if line.weight:
            noise, drift = costs.noise, DRIFT * neglect
            line.weight = 1.0 / (1.0 / line.weight + drift / noise)
            variance = self._doubt + self._slope_doubt * away * away + drift + noise + blur
            reach = OUTLIER * sqrt(variance)
            outlier = (error > reach) - (error < -reach)
            usual_error = outlier * reach if outlier else error
            # One outlier is noise, and two in a row a change. So is a fast answer after a long gap.
            again = outlier in (self._outlier, speed.outlier)
            speed.outlier = outlier
            if outlier and (again or (outlier < 0 and neglect > MEMORY)):
                line.y, line.weight, self._outlier = line.y + error, min(line.weight, 1.0), 0
            else:
                error, self._outlier = usual_error, outlier
                costs.learn_error(kind, error, noise / variance)
        line.add(log_size, expected + error, weight, MEMORY * (0.2 + costs.noise / OWN_GROWTH))
        if line.weight < 3.0 or costs.samples < _SHARED_MEMORY or not costs.samples % 4:
            costs.learn_line(speed, log_size, expected + error, weight)
        self.refresh()
        return outlier != 0
