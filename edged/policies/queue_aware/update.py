"""Updates the models from an answer, whose delay is split into link, service and waiting."""

from edged.calls import Response
from edged.policies.queue_aware.endpoint_model import EndpointModel, Forecast

STRETCH_DOUBT = 0.02  # The variance, in a logarithm, of a time that is all put down to sharing.
_SAMPLING = 4
WELL_KNOWN = 40  # Answers.
HIDDEN = 0.04  # The weight of the newest wait that was not foreseen.
_LONG_NEGLECT = 200  # Calls sent elsewhere, after which earlier waits count for half.
_LONGEST_HIDDEN_WAIT = 4.0  # Service times, so that one stall is not held against a computer.
_MOST_COLD_CALLS = 8


def is_informative(model: EndpointModel, time: float, expected: float) -> bool:
    """Learning is costly, and a well-known endpoint needs only a sample of its usual calls."""
    reach = model.costs.reach
    return (
        not model.answers % _SAMPLING
        or model.answers < WELL_KNOWN
        or not expected < time * reach < expected * reach * reach
        or model.costs.calls > model.curve.learnt_at + _LONG_NEGLECT
    )


def learn(
    model: EndpointModel,
    forecast: Forecast,
    response: Response,
    log_size: float,
    moved: float,
    crowd: float,
    delay: float,
    now: float,
) -> bool:
    """Tells whether it was a surprise.

    `moved` is the call's bytes and those queued ahead of them, and `crowd` how many of this
    dispatcher's calls had a worker there, on average, while this one was out.
    """
    _, expected_latency, expected, lost, _ = forecast
    machine, stay, time, blur = (
        model.machine,
        response.processing_time,
        response.service_time,
        0.0,
    )
    if not (time or response.served):  # A computer that reports less: take out the wait.
        stay = stay or delay
        time = stay * expected / (expected + lost)
    else:
        if expected_latency and lost < expected / 4:  # The endpoint was known, and looked free.
            unforeseen = min(stay - time - lost, _LONGEST_HIDDEN_WAIT * expected)
            neglect = model.costs.calls - model.curve.learnt_at
            weight = max(HIDDEN, neglect / (neglect + _LONG_NEGLECT)) if HIDDEN else 0.0
            model.hidden_wait += weight * (unforeseen - model.hidden_wait)
        if machine.workers > model.cores and delay:
            # Calls that were on their way took no core.
            time, blur = _alone(model, forecast, response, 1.0 + (crowd - 1.0) * stay / delay)
    doubtful = machine.link.learn(moved, delay - stay, now)
    # A computer's first call on each core may have paid for loading the lambda.
    served = response.served or model.answers
    cold = served <= _MOST_COLD_CALLS and served <= max(model.offer.cores, 1)
    return model.curve.learn(log_size, response.size, time, blur, cold) or doubtful


def _alone(
    model: EndpointModel, forecast: Forecast, response: Response, crowd: float
) -> tuple[float, float]:
    """What the call would have taken with a core to itself, and the doubt in that."""
    machine = model.machine
    _, was_known, _, _, foreign = forecast
    crowd += (foreign + machine.others.last) / 2 if was_known else machine.others.last
    if response.processing_time > 1.5 * response.service_time:  # It waited: all were at work.
        crowd = max(crowd, model.workers)
    stretch = max(1.0, min(crowd, machine.workers) / max(1.0, model.cores))
    return response.service_time / stretch, STRETCH_DOUBT * (1.0 - 1.0 / stretch)
