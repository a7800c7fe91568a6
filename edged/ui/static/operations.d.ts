// What each operation answers. docs/page.rst has their arguments. Times are in seconds.

export interface Figures {
  calls: number;
  errors: number;
  cold_starts: number;
  rate: number;
  error_rate: number;
  p50: number | null;
  p99: number | null;
}

export interface ModelFigures {
  input_rate: number;
  output_rate: number;
  speed: number | null;
  first_token_p50: number | null;
  first_token_p95: number | null;
}

export interface Model extends ModelFigures {
  lambda: string;
  models: string[];
  version: string;
  computers: number;
  warm: number;
}

export interface Problem {
  severity: "error" | "warning";
  text: string;
  advice: string;
  lambda?: string;
  machine?: string;
  view?: string;
}

export interface Daemon {
  name: string;
  address: string;
  load: number;
  in_flight: number;
  warm: string[];
  warm_count: number;
  memory: number | null;
  used: number | null;
}

export interface Machine {
  name: string;
  state: "up" | "draining" | "drained" | "down";
  link: string;
  version: string;
  cores: number | null;
  memory: number | null;
  load: number | null;
  last_seen: number | null;
}

export interface Share {
  name: string;
  calls: number;
  cold_starts: number;
  measured: number | null;
  predicted: number | null;
}

export interface Deployed {
  version: string;
  since: number | null;
  earlier: string[];
  computers: string[];
  warm: string[];
  needs: string[];
  troubles: Record<string, string>;
  restarts: Record<string, number>;
  last_restarts: Record<string, string>;
  footprint: number | null;
  start_up: number;
  data: number;
}

export interface Call {
  id: string;
  time: number;
  lambda: string;
  status: string;
  delay: number | null;
  computer: string | null;
  key: string | null;
}

export interface Row {
  time: number;
  node: string;
  lambda_name: string;
  input_size: number;
  code: string;
  processing_time: number | null;
  first_byte: number | null;
}

export interface Attempt {
  dispatch:
    | (Row & {
        computer: string;
        delay: number;
        estimated_latency: number | null;
        estimated_processing_time: number | null;
        key_name: string | null;
      })
    | null;
  execution: Row | null;
  parts: Record<string, number | null>;
}

export interface NestedCall {
  id: string;
  depth: number;
  lambda: string;
  computer: string;
  status: string;
  delay: number;
}

export interface Key {
  name: string;
  lambdas: string[];
  rate: number | null;
  expires: number | null;
  created: number;
}

export interface Job {
  id: string;
  lambda: string;
  state: "queued" | "running" | "succeeded" | "failed" | "cancelled";
  attempts: number;
  created: number;
  started: number | null;
  ended: number | null;
  dispatcher: string;
  computer: string | null;
  error: string | null;
  key: string | null;
  scheduled: boolean;
  callback: string | null;
}

export interface Schedule {
  lambda: string;
  schedule: string;
  next: number;
  last: { id: string; time: number; state: string } | null;
  skipped: number;
}

export interface Line {
  computer: string;
  number: number;
  time: number;
  version: string;
  text: string;
}

export interface Operations {
  "fleet.show": {
    version: string;
    figures: Figures;
    computers: number;
    dispatchers: number;
    lambdas: number;
    problems: Problem[];
    problem_count: number;
    url: string | null;
    guarded: boolean | null;
    hub: boolean | null;
  };
  "topology.show": {
    computers: Daemon[];
    dispatchers: Daemon[];
    lost: { name: string; address: string; cause: string }[];
    flows: { dispatcher: string; computer: string; rate: number }[];
  };
  "computers.show": {
    warm?: Record<string, number>;
    labels?: string[];
    troubles?: Record<string, string>;
  };
  "traffic.list": {
    lambdas: ({
      name: string;
      version: string;
      computers: number;
      warm: number;
    } & Partial<Figures>)[];
  };
  "models.list": { models: Model[] };
  "history.show": {
    step: number;
    points: (Figures & { time: number })[];
    total: Figures & { codes: Record<string, number> };
    computers: Share[];
  };
  "lambdas.show": { name: string; computers: number; http: boolean; deployed: Deployed | null };
  "lambdas.rollback": { version: string; computers: string[] };
  "lambdas.remove": { data: number };
  "logs.list": { lines: Line[] };
  "calls.list": { calls: Call[]; silent: string[] };
  "calls.show": {
    attempts: Attempt[];
    time: Record<string, number>;
    parent_id: string | null;
    nested: { calls: NestedCall[]; truncated: boolean };
    silent: string[];
  };
  "calls.send": {
    id: string;
    status: string;
    message: string;
    computer: string;
    dispatcher: string;
    delay: number;
  };
  "machines.list": { machines: Machine[] };
  "machines.drain": object;
  "machines.resume": object;
  "machines.remove": object;
  invite: { code: string };
  "jobs.list": { jobs: Job[]; counts: Record<string, number>; silent: string[] };
  "jobs.show": Job;
  "jobs.cancel": Job;
  "jobs.retry": Job;
  "schedules.list": { schedules: Schedule[] };
  "keys.list": { keys: Key[] };
  "keys.create": { key: string; unconfirmed: string[] };
  "keys.revoke": { unconfirmed: string[] };
  "sign-in": { token: string };
  "sign-out": object;
}
