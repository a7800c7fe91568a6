PRAGMA application_id = 1162102596;
PRAGMA user_version = 2;
BEGIN TRANSACTION;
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
INSERT INTO "calls" VALUES(4.37734614210784078736e-01,1099511627776,'frames/phone/1','work',100,'OK',0.230402624,'edge','frames',NULL);
INSERT INTO "calls" VALUES(9.37734614210784078736e-01,1099511628032,'frames/phone/1','work',100,'OK',3.04026239999999337015e-02,'edge','frames',NULL);
INSERT INTO "calls" VALUES(1.43773461421078407873e+00,1099511628288,'frames/phone/1','work',100,'OK',3.04026240000001557461e-02,'edge','frames',NULL);
INSERT INTO "calls" VALUES(1.93773461421078407873e+00,1099511628544,'frames/phone/1','work',100,'OK',3.04026240000001557461e-02,'edge','frames',NULL);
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
    first_byte FLOAT
);
INSERT INTO "dispatches" VALUES(4.4283632621078405922e-01,'edge',1099511627776,1,'work','edge',100,'OK',2.2020000000000006235e-01,2.20000000000000084376e-01,0.0,NULL,NULL,NULL);
INSERT INTO "dispatches" VALUES(9.4283632621078405922e-01,'edge',1099511628032,1,'work','edge',100,'OK',2.01999999999999957367e-02,2.00000000000000177635e-02,0.0,NULL,NULL,NULL);
INSERT INTO "dispatches" VALUES(1.44283632621078417024e+00,'edge',1099511628288,1,'work','edge',100,'OK',2.01999999999999957367e-02,2.00000000000000177635e-02,4.00000000000000355271e-02,2.00000999999977961815e-04,1.69735630259791568652e-02,NULL);
INSERT INTO "dispatches" VALUES(1.94283632621078417024e+00,'edge',1099511628544,1,'work','edge',100,'OK',2.01999999999999957367e-02,2.00000000000000177635e-02,4.00000000000000355271e-02,2.00000999999977961815e-04,1.81467321487320913664e-02,NULL);
CREATE TABLE events (
    time FLOAT,
    node TEXT,
    event TEXT,
    detail TEXT
);
INSERT INTO "events" VALUES(0.0,'edge','join','');
INSERT INTO "events" VALUES(4.42936326210784048207e-01,'edge','start','work: a call needs it');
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
    cold_start FLOAT
);
INSERT INTO "executions" VALUES(4.42936326210784048207e-01,'edge',1099511627776,'work',100,'OK',2.20000000000000084376e-01,2.00000000000000177635e-02,NULL,2.00000000000000066613e-01);
INSERT INTO "executions" VALUES(0.942936326210784,'edge',1099511628032,'work',100,'OK',2.00000000000000177635e-02,2.00000000000000177635e-02,NULL,0.0);
INSERT INTO "executions" VALUES(1.44293632621078415922e+00,'edge',1099511628288,'work',100,'OK',2.00000000000000177635e-02,2.00000000000000177635e-02,NULL,0.0);
INSERT INTO "executions" VALUES(1.94293632621078415922e+00,'edge',1099511628544,'work',100,'OK',2.00000000000000177635e-02,2.00000000000000177635e-02,NULL,0.0);
CREATE TABLE link_throughput (
    time FLOAT,
    source TEXT,
    target TEXT,
    interval FLOAT,
    bytes INTEGER
);
INSERT INTO "link_throughput" VALUES(1.0,'phone','edge',1.0,428);
INSERT INTO "link_throughput" VALUES(1.0,'edge','phone',1.0,228);
INSERT INTO "link_throughput" VALUES(2.0,'phone','edge',1.0,428);
INSERT INTO "link_throughput" VALUES(2.0,'edge','phone',1.0,228);
CREATE TABLE links (
    source TEXT,
    target TEXT,
    bandwidth FLOAT,
    delay FLOAT,
    measured_bandwidth FLOAT,
    measured_delay FLOAT,
    note TEXT
);
INSERT INTO "links" VALUES('phone','edge',1000000000.0,0.005,NULL,NULL,NULL);
CREATE TABLE loads (
    time FLOAT,
    node TEXT,
    load FLOAT,
    role TEXT,
    recorder TEXT
);
INSERT INTO "loads" VALUES(1.0,'edge',4.00000000000000355271e-02,'computer','edge');
INSERT INTO "loads" VALUES(2.0,'edge',4.00000000000000355271e-02,'computer','edge');
CREATE TABLE metrics (
    name TEXT,
    value FLOAT
);
CREATE TABLE nodes (
    node TEXT,
    roles TEXT
);
INSERT INTO "nodes" VALUES('phone','client');
INSERT INTO "nodes" VALUES('edge','controller,dispatcher,computer');
CREATE TABLE places (
    node TEXT,
    label TEXT,
    longitude FLOAT,
    latitude FLOAT
);
CREATE TABLE run (
    "key" TEXT,
    value TEXT
);
INSERT INTO "run" VALUES('scenario','format = 1
description = "A deployed lambda that is cold at its first call"
duration = "2 s"
seed = 7
nodes = [
    "phone",
    "edge",
]

[[links]]
between = [
    "phone",
    "edge",
]
bandwidth = "1 Gb/s"
delay = "5 ms"

[roles]
dispatchers = "edge"
computers = "edge"

[computer.processor]
cores = 1
speed = 1000000000.0

[computer.deployed]
memory = "1 GB"

[lambdas.work]
kind = "simulated"
operations = 20000000.0
footprint = "100 MB"
start_up = "200 ms"

[workloads.frames]
nodes = "phone"
lambda = "work"
arrivals = "periodic"
rate = 2
size = "100 B"
');
INSERT INTO "run" VALUES('name','scenario');
INSERT INTO "run" VALUES('seed','7');
INSERT INTO "run" VALUES('backend','sim');
INSERT INTO "run" VALUES('version','0.2.0');
INSERT INTO "run" VALUES('policy','queue-aware');
INSERT INTO "run" VALUES('duration','2.0');
INSERT INTO "run" VALUES('warm_up','0.0');
INSERT INTO "run" VALUES('placement','foresight');
CREATE TABLE warmth (
    time FLOAT,
    node TEXT,
    lambda_name TEXT,
    instances INTEGER,
    memory INTEGER
);
INSERT INTO "warmth" VALUES(4.42936326210784048207e-01,'edge','work',1,100000000);
COMMIT;
