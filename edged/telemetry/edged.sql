-- The current format. `make generate` writes it from edged/telemetry/tables.py.
-- docs/records.rst explains the columns.

PRAGMA application_id = 1162102596;

PRAGMA user_version = 3;

CREATE TABLE calls (
    time FLOAT,
    call_id INTEGER,
    client TEXT,
    lambda_name TEXT,
    input_size INTEGER,
    code TEXT,
    delay FLOAT,
    responder TEXT,
    workload TEXT,
    job_id INTEGER
);

CREATE TABLE dispatches (
    time FLOAT,
    node TEXT,
    call_id INTEGER,
    attempt INTEGER,
    lambda_name TEXT,
    computer TEXT,
    input_size INTEGER,
    code TEXT,
    delay FLOAT,
    processing_time FLOAT,
    load FLOAT,
    estimated_latency FLOAT,
    estimated_processing_time FLOAT,
    first_byte FLOAT,
    key_name TEXT,
    parent_id INTEGER,
    input_tokens INTEGER,
    output_tokens INTEGER,
    first_token FLOAT
);

CREATE TABLE executions (
    time FLOAT,
    node TEXT,
    call_id INTEGER,
    lambda_name TEXT,
    input_size INTEGER,
    code TEXT,
    processing_time FLOAT,
    service_time FLOAT,
    first_byte FLOAT,
    cold_start FLOAT,
    parent_id INTEGER
);

CREATE TABLE loads (
    time FLOAT,
    node TEXT,
    load FLOAT,
    role TEXT,
    recorder TEXT
);

CREATE TABLE events (
    time FLOAT,
    node TEXT,
    event TEXT,
    detail TEXT
);

CREATE TABLE warmth (
    time FLOAT,
    node TEXT,
    lambda_name TEXT,
    instances INTEGER,
    memory INTEGER
);

CREATE TABLE run (
    "key" TEXT,
    value TEXT
);

CREATE TABLE nodes (
    node TEXT,
    roles TEXT
);

CREATE TABLE links (
    source TEXT,
    target TEXT,
    bandwidth FLOAT,
    delay FLOAT,
    measured_bandwidth FLOAT,
    measured_delay FLOAT,
    note TEXT
);

CREATE TABLE link_throughput (
    time FLOAT,
    source TEXT,
    target TEXT,
    interval FLOAT,
    bytes INTEGER
);

CREATE TABLE metrics (
    name TEXT,
    value FLOAT
);

CREATE TABLE places (
    node TEXT,
    label TEXT,
    longitude FLOAT,
    latitude FLOAT
);

CREATE TABLE handovers (
    time FLOAT,
    client TEXT,
    source TEXT,
    target TEXT
);

CREATE TABLE handover_calls (
    time FLOAT,
    call_id INTEGER,
    client TEXT,
    outcome TEXT
);

CREATE TABLE sites (
    node TEXT,
    x FLOAT,
    y FLOAT
);

CREATE TABLE positions (
    time FLOAT,
    client TEXT,
    x FLOAT,
    y FLOAT
);
