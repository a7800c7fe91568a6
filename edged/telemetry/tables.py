"""The tables. Times and durations are in seconds, sizes in bytes, rates in bits a second.

A row handed to a sink is a tuple in the order of its table's columns. Daemons do not import this
module: they read edged.sql, which `make generate` writes from these tables.
"""

from sqlalchemy import Column, Float, Integer, MetaData, Table, Text

metadata = MetaData()


def _table(name: str, /, **columns: type[Float[float] | Integer | Text]) -> Table:
    # No keys or indexes: they would cost every call more than they save the rare query.
    return Table(name, metadata, *(Column(column, kind) for column, kind in columns.items()))


calls = _table(
    "calls",
    time=Float,  # When the call was due.
    call_id=Integer,
    client=Text,
    lambda_name=Text,
    input_size=Integer,
    code=Text,
    delay=Float,
    responder=Text,
    workload=Text,
    job_id=Integer,  # Shared by a call and its follow-ups, or by a workflow's run; else NULL.
)
dispatches = _table(
    "dispatches",
    time=Float,  # When the attempt was sent.
    node=Text,
    call_id=Integer,
    attempt=Integer,  # From 1.
    lambda_name=Text,
    computer=Text,
    input_size=Integer,
    code=Text,
    delay=Float,
    processing_time=Float,  # NULL, like load, unless the code is OK.
    load=Float,
    estimated_latency=Float,  # NULL, like the next, if the policy makes no estimate.
    estimated_processing_time=Float,
    first_byte=Float,  # From sending to the start of a stream; NULL for a whole output.
    key_name=Text,  # Of the caller's API key, if it had one.
    parent_id=Integer,  # As in `executions`.
    input_tokens=Integer,  # These two as a model's answer states them in its `usage`.
    output_tokens=Integer,
    first_token=Float,  # From sending to the first event of a model's stream.
)
executions = _table(
    "executions",
    time=Float,  # When the call arrived.
    node=Text,
    call_id=Integer,
    lambda_name=Text,
    input_size=Integer,
    code=Text,
    processing_time=Float,
    service_time=Float,
    first_byte=Float,  # From arrival, as in `dispatches`.
    cold_start=Float,  # How long the call waited for its lambda to start.
    parent_id=Integer,  # Of a nested call: the call_id of the call that made it.
)
loads = _table(
    "loads",
    time=Float,  # The end of the second that the sample covers.
    node=Text,
    load=Float,
    role=Text,  # "computer" or "dispatcher".
    recorder=Text,  # The node itself, or the controller that it reported to.
)
events = _table("events", time=Float, node=Text, event=Text, detail=Text)
# From each row's time, a computer has so many instances of a deployed lambda.
warmth = _table(
    "warmth", time=Float, node=Text, lambda_name=Text, instances=Integer, memory=Integer
)

# The lab fills the rest, and counts every time from the start of its run.
run = _table("run", key=Text, value=Text)  # scenario, seed, backend, version, warm_up, ...
nodes = _table("nodes", node=Text, roles=Text)  # Roles are separated by commas.
links = _table(
    "links",
    source=Text,
    target=Text,
    bandwidth=Float,
    delay=Float,
    measured_bandwidth=Float,
    measured_delay=Float,
    note=Text,
)
link_throughput = _table(
    "link_throughput",
    time=Float,  # The end of the interval.
    source=Text,
    target=Text,
    interval=Float,
    bytes=Integer,  # From source to target.
)
metrics = _table("metrics", name=Text, value=Float)
places = _table("places", node=Text, label=Text, longitude=Float, latitude=Float)
handovers = _table("handovers", time=Float, client=Text, source=Text, target=Text)
# What a handover did to a call: it was "drained", "resent" or "delayed".
handover_calls = _table("handover_calls", time=Float, call_id=Integer, client=Text, outcome=Text)
# Both in metres, on one plane.
sites = _table("sites", node=Text, x=Float, y=Float)
positions = _table("positions", time=Float, client=Text, x=Float, y=Float)
