import { actionButton, success } from "../components/action.js";
import {
  Badge,
  Card,
  Empty,
  Facts,
  Heading,
  loaded,
  Meter,
  Stat,
  Tabs,
} from "../components/basics.js";
import { TrafficCharts, useHistory } from "../components/chart.js";
import { table } from "../components/table.js";
import { operate } from "../lib/api.js";
import { duration, few, moment, number, percent, plural, short, size } from "../lib/format.js";
import { html } from "../lib/html.js";
import { useFleetInterval, useLive } from "../lib/live.js";
import { link } from "../lib/router.js";
import { CallList } from "./calls.js";
import { Schedules } from "./jobs.js";
import { Log } from "./log.js";
import { Try } from "./try.js";

/** @typedef {import("../operations.d.ts").Operations["lambdas.show"]} Lambda */
/** @typedef {import("../operations.d.ts").Deployed} Deployed */

/** @type {Map<string, [string, (props: {lambda: Lambda}) => unknown]>} */
const TABS = new Map([
  ["", ["Summary", Summary]],
  ["calls", ["Calls", ({ lambda }) => html`<${CallList} name=${lambda.name} />`]],
  ["log", ["Log", Log]],
  ["try", ["Try it", Try]],
]);

/** @param {{name: string, tab?: string}} props */
export function LambdaView({ name, tab = "" }) {
  const shown = useLive("lambdas.show", { name }, useFleetInterval());
  const { deployed, computers = 0 } = shown.data ?? {};
  const origin = deployed
    ? html`Version <code>${short(deployed.version)}</code>`
    : "Configured, not deployed";
  const detail = shown.data
    ? html`${origin}, on ${plural(computers, "computer")}`
    : !shown.error && "…";
  const href = (/** @type {string} */ key) => link("lambdas", name, key);
  const links = Object.fromEntries([...TABS].map(([key, [title]]) => [title, href(key)]));
  return html`<${Heading} title=${name} parent=${["Lambdas", link("lambdas")]} detail=${detail}>
      ${deployed?.earlier[0] && actionButton("Roll back", rollBack(name, deployed.earlier[0]))}
      ${deployed && actionButton("Remove", remove(name))}
    <//>
    ${loaded(
      shown,
      (lambda) => html`<${Tabs} label="This lambda" links=${links} current=${href(tab)} />
        <${TABS.get(tab)?.[1] ?? Summary} lambda=${lambda} />`,
    )}`;
}

/** @param {{lambda: Lambda}} props */
function Summary({ lambda: { name, deployed, computers } }) {
  const { history, choice, period } = useHistory(name);
  const total = history.data?.total;
  const codes = Object.entries(total?.codes ?? {}).sort((a, b) => b[1] - a[1]);
  const needs = deployed?.needs.length ? `It needs the labels ${deployed.needs.join(", ")}.` : "";
  return html`${!computers && html`<p class="notice bad"><strong>No computer serves it.</strong> ${needs}</p>`}
    ${Object.entries(deployed?.troubles ?? {})
      .slice(0, 5)
      .map(
        ([computer, cause]) =>
          html`<p class="notice warn"><strong>${computer} does not serve it:</strong> ${cause}</p>`,
      )}
    <div class="row">${choice}</div>
    <dl class="stats">
      <${Stat} label="Calls" value=${number(total?.calls)} note=${period} />
      <${Stat} label="Errors" value=${percent(total?.calls ? total.errors / total.calls : null)} bad=${codes.length > 0}
        note=${codes[0] ? `${number(codes[0][1])} ${codes[0][0]}${codes[1] ? ", and others" : ""}` : period} />
      <${Stat} label="p50 delay" value=${duration(total?.p50)} note=${period} />
      <${Stat} label="p99 delay" value=${duration(total?.p99)} note=${period} />
      <${Stat} label="Cold starts" value=${number(total?.cold_starts)} note=${period} />
    </dl>
    <${TrafficCharts} history=${history} />
    <${Schedules} name=${name} />
    <${Card} title="Computers" note="Mean delays, leaving out cold starts.">
      ${loaded(history, (data) =>
        data.computers.length
          ? shares(data.computers, deployed)
          : html`<${Empty} title="No call succeeded ${period}"><a href=${link("lambdas", name, "try")}>Try it now</a><//>`,
      )}
    <//>
    ${deployed && html`<${Versions} deployed=${deployed} />`}`;
}

/**
 * @param {import("../operations.d.ts").Share[]} rows
 * @param {Deployed | null} deployed
 */
function shares(rows, deployed) {
  const calls = rows.reduce((sum, row) => sum + row.calls, 0);
  const warm = new Set(deployed?.warm);
  return table({
    label: "Computers",
    rows,
    id: (row) => row.name,
    most: 10,
    columns: [
      {
        title: "Computer",
        sort: (row) => row.name,
        cell: ({ name }) =>
          html`<a href=${link("machines", name)}>${name}</a> ${warm.has(name) && html`<span class="minor"><${Badge} state="warm" tone="plain" /></span>`}`,
      },
      { title: "Share", cell: (row) => html`<${Meter} share=${row.calls / calls} />` },
      {
        title: "Calls",
        figure: true,
        minor: true,
        sort: (row) => row.calls,
        cell: (row) => number(row.calls),
      },
      {
        title: "Measured",
        figure: true,
        sort: (row) => row.measured,
        cell: (row) => duration(row.measured),
      },
      {
        title: "Predicted",
        figure: true,
        sort: (row) => row.predicted,
        cell: (row) => duration(row.predicted),
      },
      {
        title: "Cold starts",
        figure: true,
        minor: true,
        sort: (row) => row.cold_starts,
        cell: (row) => number(row.cold_starts),
      },
    ],
  });
}

/** @param {{deployed: Deployed}} props */
function Versions({ deployed }) {
  const [restarted] = Object.entries(deployed.last_restarts);
  const restarts = Object.values(deployed.restarts).reduce((sum, count) => sum + count, 0);
  const facts = {
    "Memory of an instance": deployed.footprint && size(deployed.footprint),
    "Start-up time": duration(deployed.start_up),
    "Warm on": few(deployed.warm) || "no computer",
    Needs: deployed.needs.join(", "),
    Data: deployed.data && size(deployed.data),
    Restarts: restarted && `${number(restarts)}; on ${restarted[0]}, because ${restarted[1]}`,
  };
  return html`<div class="halves">
    <${Card} title="Versions">
      <ol class="versions">
        <li><code>${short(deployed.version)}</code> <${Badge} state="current" tone="good" /> <span class="note">since ${moment(deployed.since)}</span></li>
        ${deployed.earlier.map((version, back) => html`<li><code>${short(version)}</code> <span class="note">${plural(back + 1, "rollback")} away</span></li>`)}
      </ol>
    <//>
    <${Card} title="Instances"><${Facts} facts=${facts} /><//>
  </div>`;
}

/** @type {(name: string, earlier: string) => import("../components/action.js").Action} */
const rollBack = (name, earlier) => ({
  title: `Roll back ${name}?`,
  body: html`<p>New calls will go to version <code>${short(earlier)}</code>. To return to the present version, you must deploy it again.</p>`,
  verb: "Roll back",
  async run(how) {
    const { version, computers } = await operate("lambdas.rollback", { name }, how);
    return success(`${name} is at version ${short(version)} on ${few(computers)}.`);
  },
});

/** @type {(name: string) => import("../components/action.js").Action} */
const remove = (name) => ({
  title: `Remove ${name}?`,
  body: html`<p>Its running calls finish, new ones fail, and its versions are forgotten.</p>
    <label class="check"><input type="checkbox" name="data" /> Also delete its data on every computer</label>`,
  verb: "Remove",
  destroys: true,
  leaveTo: link("lambdas"),
  async run(how, fields) {
    const { data } = await operate("lambdas.remove", { name, data: "data" in fields }, how);
    return success(`${name} is removed.${data ? ` ${size(data)} of its data remains.` : ""}`);
  },
});
