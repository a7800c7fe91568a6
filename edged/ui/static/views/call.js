import { Badge, Card, Facts, Heading, loaded } from "../components/basics.js";
import { table } from "../components/table.js";
import { causeOf, operate } from "../lib/api.js";
import { duration, moment, number, percent, size } from "../lib/format.js";
import { html, useEffect, useState } from "../lib/html.js";
import { link } from "../lib/router.js";
import { Silent } from "./calls.js";

/** @typedef {import("../operations.d.ts").Operations["calls.show"]} Trace */

const WRITTEN_AFTER = 700; // Milliseconds. A call that has just ended may not be on disk yet.
const WITHIN_COMPUTER = ["cold start", "queue", "running"];
/** @type {Record<string, string>} */
const COLORS = {
  network: "--teal",
  "cold start": "--violet",
  queue: "--amber",
  running: "--blue",
  computer: "--blue",
};
const color = (/** @type {string} */ part) => `var(${COLORS[part] ?? "--red"})`;

/** @param {{name: string}} props */
export function CallView({ name: id }) {
  const [outcome, setOutcome] = useState(
    /** @type {import("../lib/live.js").Outcome<Trace>} */ ({}),
  );
  useEffect(() => {
    const stop = new AbortController();
    const ask = () => operate("calls.show", { id }, { signal: stop.signal });
    const again = () => new Promise((done) => setTimeout(done, WRITTEN_AFTER)).then(ask);
    ask()
      .then((trace) => (trace.attempts.at(-1)?.execution ? trace : again()), again)
      .then(
        (data) => setOutcome({ data }),
        (cause) => setOutcome({ error: causeOf(cause) }),
      );
    return () => stop.abort();
  }, []);
  return html`<${Heading} title="Call ${id}" parent=${["Calls", link("calls")]} />
    ${loaded(
      outcome,
      (trace) => html`<${Silent} names=${trace.silent} />
        <${Whole} trace=${trace} />
        <${Nested} trace=${trace} />
        ${trace.attempts.map((attempt, index) => html`<${Attempt} attempt=${attempt} number=${index + 1} />`)}`,
    )}`;
}

/** @param {{trace: Trace}} props */
function Whole({ trace: { attempts, time, parent_id: parent } }) {
  const rows = attempts.flatMap((each) => each.dispatch ?? each.execution ?? []);
  const [first, last] = [rows[0], rows.find((row) => row.code === "OK") ?? rows.at(-1)];
  if (!first || !last) return null;
  const parts = Object.entries(time);
  const total = parts.reduce((sum, [, seconds]) => sum + seconds, 0);
  const facts = {
    Lambda: html`<a href=${link("lambdas", first.lambda_name)}>${first.lambda_name}</a>`,
    Status: html`<${Badge} state=${last.code} />`,
    Delay: duration(total),
    Time: moment(first.time),
    Input: size(first.input_size),
    Key: attempts[0]?.dispatch?.key_name,
    "Made by": parent && html`<a href=${link("calls", parent)}>Call ${parent}</a>`,
  };
  return html`<${Card}><${Facts} facts=${facts} /><//>
    <${Card} title="Where the time went">
      <div class="split" aria-hidden="true">
        ${parts.map(([part, seconds]) => html`<span style=${{ flex: `${seconds / total} 0 2px`, background: color(part) }} />`)}
      </div>
      <div class="legend">
        ${parts.map(
          ([part, seconds]) =>
            html`<span><i style=${{ background: color(part) }} />${part} <b>${duration(seconds)}</b> ${percent(seconds / total)}</span>`,
        )}
      </div>
    <//>`;
}

/** @type {import("../components/table.js").Column<import("../operations.d.ts").NestedCall>[]} */
const TREE = [
  {
    title: "Lambda",
    cell: (call) =>
      html`<a href=${link("calls", call.id)} style=${{ marginLeft: `${16 * (call.depth - 1)}px` }}>${call.lambda}</a>`,
  },
  { title: "Status", cell: (call) => html`<${Badge} state=${call.status} />` },
  { title: "Computer", minor: true, cell: (call) => call.computer },
  { title: "Delay", figure: true, cell: (call) => duration(call.delay) },
];

/** @param {{trace: Trace}} props */
function Nested({ trace: { nested } }) {
  if (!nested.calls.length) return null;
  const note = nested.truncated
    ? `Only the first ${number(nested.calls.length)} are shown.`
    : "Each is followed by the calls that it made.";
  return html`<${Card} title="Nested calls" note=${note}>
    ${table({ label: "Nested calls", rows: nested.calls, id: (call) => call.id, columns: TREE })}
  <//>`;
}

/** @param {{attempt: import("../operations.d.ts").Attempt, number: number}} props */
function Attempt({ attempt: { dispatch, execution, parts }, number }) {
  const row = dispatch ?? execution;
  if (!row) return null;
  const computer = dispatch?.computer ?? row.node;
  const delay = dispatch?.delay ?? row.processing_time ?? 0;
  /** @type {Record<string, number | null | undefined>} */
  const predicted = {
    network: dispatch?.estimated_latency,
    computer: dispatch?.estimated_processing_time,
  };
  const whole = predicted.computer == null ? null : predicted.computer + (predicted.network ?? 0);
  const longest = Math.max(delay, whole ?? 0, parts.computer ?? 0) || 1;
  /** @type {(seconds: number | null | undefined) => object} */
  const width = (seconds) => ({ width: `${(100 * (seconds ?? 0)) / longest}%` });
  /** @type {(part: string, measured: number | null, expected?: number | null) => unknown} */
  const line = (part, measured, expected) => html`<tr class=${part === "in all" ? "total" : ""}>
    <th scope="row" class=${WITHIN_COMPUTER.includes(part) ? "within" : ""}>${part}</th>
    <td class="figure">${duration(measured)}</td>
    <td class="figure">${expected == null ? "" : duration(expected)}</td>
    <td class="bars">
      ${measured ? html`<span style=${{ ...width(measured), background: part === "in all" ? "var(--muted)" : color(part) }} />` : ""}
      ${expected != null && html`<span class="predicted" style=${width(expected)} />`}
    </td>
  </tr>`;
  const note = html`${dispatch ? `From ${dispatch.node} to` : "On"} <a href=${link("machines", computer)}>${computer}</a>
    ${row.first_byte !== null && `, with the first byte after ${duration(row.first_byte)}`}
    ${execution && execution.code !== row.code && `, where it ended ${execution.code}`}`;
  return html`<${Card} title="Attempt ${number}" note=${note} tools=${html`<${Badge} state=${row.code} />`}>
    <table class="parts">
      <thead>
        <tr>
          <th scope="col">Part</th><th scope="col" class="figure">Measured</th><th scope="col" class="figure">Predicted</th>
          <th scope="col" class="bars">Bars<span class="minor">, with predictions outlined</span></th>
        </tr>
      </thead>
      <tbody>
        ${Object.entries(parts).map(([part, seconds]) => (seconds ?? predicted[part]) != null && line(part, seconds, predicted[part]))}
        ${line("in all", delay, whole)}
      </tbody>
    </table>
  <//>`;
}
