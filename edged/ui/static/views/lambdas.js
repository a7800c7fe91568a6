import { Badge, Card, Empty, Heading, loaded, Search } from "../components/basics.js";
import { byName, matching, table } from "../components/table.js";
import { duration, NONE, number, percent, plural, short } from "../lib/format.js";
import { html } from "../lib/html.js";
import { useLive } from "../lib/live.js";
import { link, useSetting } from "../lib/router.js";
import { FirstFunction } from "./overview.js";

/** @typedef {import("../operations.d.ts").Operations["traffic.list"]["lambdas"][0]} Lambda */

/** @param {Lambda} row */
const errorShare = ({ calls, errors = 0 }) => (calls ? errors / calls : null);

/** @type {import("../components/table.js").Column<Lambda>[]} */
const COLUMNS = [
  {
    title: "Lambda",
    sort: (row) => row.name,
    cell: (row) =>
      html`<a href=${link("lambdas", row.name)}>${row.name}</a> ${!row.computers && html`<${Badge} state="not served" />`}`,
  },
  {
    title: "Version",
    minor: true,
    cell: (row) => (row.version ? html`<code>${short(row.version)}</code>` : NONE),
  },
  { title: "Calls/s", figure: true, sort: (row) => row.rate, cell: (row) => number(row.rate ?? 0) },
  {
    title: "Errors",
    figure: true,
    sort: errorShare,
    cell: (row) => html`<span class=${row.errors ? "bad" : ""}>${percent(errorShare(row))}</span>`,
  },
  {
    title: "p50",
    figure: true,
    minor: true,
    sort: (row) => row.p50,
    cell: (row) => duration(row.p50),
  },
  { title: "p99", figure: true, sort: (row) => row.p99, cell: (row) => duration(row.p99) },
  {
    title: "Computers",
    figure: true,
    minor: true,
    sort: (row) => row.computers,
    cell: (row) => number(row.computers),
  },
  {
    title: "Warm on",
    figure: true,
    minor: true,
    sort: (row) => row.warm,
    cell: (row) => (row.version ? number(row.warm) : NONE),
  },
];

export function Lambdas() {
  const listed = useLive("traffic.list");
  const [filter, setFilter] = useSetting("filter");
  const detail =
    listed.data &&
    `${plural(listed.data.lambdas.length, "lambda")}, with errors and delays over the last minute`;
  return html`<${Heading} title="Lambdas" detail=${detail ?? "…"}>
      <${Search} label="Filter by name" value=${filter} set=${setFilter} />
    <//>
    ${loaded(listed, ({ lambdas }) => {
      if (!lambdas.length) return html`<${FirstFunction} />`;
      // Those in use come first. An order by rate would move the rows under the pointer.
      const rows = matching(lambdas, filter).sort(
        (a, b) => Number(!a.calls) - Number(!b.calls) || byName(a, b),
      );
      return html`<${Card}>
        ${
          rows.length
            ? table({ label: "Lambdas", rows, id: (row) => row.name, columns: COLUMNS })
            : html`<${Empty} title="No lambda matches this filter" />`
        }
      <//>`;
    })}`;
}
