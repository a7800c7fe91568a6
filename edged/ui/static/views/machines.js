import { actionButton, success } from "../components/action.js";
import {
  Badge,
  Card,
  Empty,
  Facts,
  Failure,
  Field,
  Heading,
  loaded,
  Meter,
  Search,
  Snippet,
  Stat,
} from "../components/basics.js";
import { useFleet } from "../components/flows.js";
import { matching, table } from "../components/table.js";
import { operate } from "../lib/api.js";
import { few, moment, NONE, number, percent, plural, size } from "../lib/format.js";
import { html } from "../lib/html.js";
import { useLive } from "../lib/live.js";
import { link, useSetting } from "../lib/router.js";

/** @typedef {import("../components/flows.js").Node} Node */
/** @typedef {import("../components/action.js").Action} Action */
/** @typedef {import("../components/table.js").Column<Node>} Column */

/** @type {Column} */
const LOAD = {
  title: "Load",
  sort: (node) => Math.round(100 * (node.load ?? 0)),
  cell: (node) => (node.load === undefined ? NONE : html`<${Meter} share=${node.load} limit />`),
};
/** @type {Column} */
const RATE = {
  title: "Calls/s",
  figure: true,
  sort: (node) => node.rate,
  cell: (node) => number(node.rate),
};

/** @type {Column[]} */
const COMPUTERS = [
  {
    title: "Machine",
    sort: (node) => node.name,
    cell: ({ name }) => html`<a href=${link("machines", name)}>${name}</a>`,
  },
  {
    title: "State",
    sort: (node) => node.state,
    cell: (node) => html`<${Badge} state=${node.state} />`,
  },
  {
    title: "Link",
    minor: true,
    sort: (node) => node.machine?.link,
    cell: (node) => node.machine?.link || NONE,
  },
  LOAD,
  {
    title: "Memory",
    minor: true,
    sort: (node) => node.used,
    cell: ({ used, memory }) =>
      memory
        ? html`<${Meter} share=${(used ?? 0) / memory} text="${size(used)} of ${size(memory)}" />`
        : NONE,
  },
  {
    title: "Warm lambdas",
    minor: true,
    cell: (node) => few(node.warm ?? [], node.warm_count) || NONE,
  },
  RATE,
];
/** @type {Column[]} */
const DISPATCHERS = [
  { title: "Dispatcher", cell: (node) => node.name },
  { title: "Address", minor: true, cell: (node) => html`<code>${node.address}</code>` },
  LOAD,
  { title: "In flight", figure: true, minor: true, cell: (node) => number(node.in_flight) },
  RATE,
];

export function Machines() {
  const fleet = useFleet();
  const [filter, setFilter] = useSetting("filter");
  const all = fleet.data?.computers;
  const detail =
    all &&
    `${number(all.filter((node) => node.state === "up").length)} of ${plural(all.length, "computer")} up`;
  /** @type {(label: string, nodes: Node[], columns: Column[]) => unknown} */
  const list = (label, nodes, columns) => {
    const rows = matching(nodes, filter).sort(
      (a, b) => Number(a.state === "up") - Number(b.state === "up"),
    );
    const none = nodes.length ? "None matches this filter" : "None is connected";
    return html`<${Card} title=${label}>
      ${rows.length ? table({ label, rows, id: (node) => node.name, columns, most: 25 }) : html`<${Empty} title=${none} />`}
    <//>`;
  };
  return html`<${Heading} title="Machines" detail=${detail ?? "…"}>
      <${Search} label="Filter by name" value=${filter} set=${setFilter} />
      ${actionButton("Invite a machine", INVITE, "primary")}
    <//>
    ${loaded(fleet, (data) => [list("Computers", data.computers, COMPUTERS), list("Dispatchers", data.dispatchers, DISPATCHERS)])}`;
}

/** @param {{name: string}} props */
export function MachineView({ name }) {
  const fleet = useFleet();
  const node = fleet.data?.computers.find((each) => each.name === name);
  const isDrained = node?.state === "draining" || node?.state === "drained";
  return html`<${Heading} title=${name} parent=${["Machines", link("machines")]} detail=${node && html`<${Badge} state=${node.state} />`}>
      ${isDrained && actionButton("Resume", resume(name))}
      ${node?.state === "up" && actionButton("Drain", drain(name))}
      ${node && actionButton("Remove", remove(name))}
    <//>
    ${loaded(fleet, () => (node ? html`<${Details} node=${node} />` : html`<${Failure} cause="the fleet has no machine of this name" />`))}`;
}

/** @param {{node: Node}} props */
function Details({ node }) {
  const { name, machine, state } = node;
  const own = useLive("computers.show", { name });
  const facts = {
    Address: node.address && html`<code>${node.address}</code>`,
    Link: machine?.link,
    Version: machine?.version,
    Cores: machine?.cores && number(machine.cores),
    Labels: own.data?.labels?.join(", "),
    "Last seen": machine?.last_seen && moment(machine.last_seen),
  };
  return html`${state === "down" && html`<p class="notice bad"><strong>It is down${node.cause ? `: ${node.cause}` : ""}.</strong> Check its power and network, and start edged there again.</p>`}
    ${Object.entries(own.data?.troubles ?? {})
      .slice(0, 5)
      .map(
        ([lambda, cause]) =>
          html`<p class="notice warn"><strong>${lambda} is not serving here:</strong> ${cause}</p>`,
      )}
    <dl class="stats">
      <${Stat} label="Calls a second" value=${number(node.rate)} note="over 10 seconds" />
      <${Stat} label="Load" value=${percent(node.load)} note="of its cores" />
      <${Stat} label="In flight" value=${number(node.in_flight)} note="running or queued" />
      <${Stat} label="Memory" value=${size(node.used)} note=${node.memory ? `of ${size(node.memory)} for lambdas` : "for deployed lambdas"} />
    </dl>
    <${Card}><${Facts} facts=${facts} /><//>
    <${Card} title="Warm lambdas">
      ${loaded(own, ({ warm = {} }) => {
        const rows = Object.entries(warm).sort((a, b) => b[1] - a[1]);
        if (!rows.length) return html`<${Empty} title="No deployed lambda is warm here" />`;
        return table({
          label: "Warm lambdas",
          rows,
          id: ([lambda]) => lambda,
          columns: [
            {
              title: "Lambda",
              cell: ([lambda]) => html`<a href=${link("lambdas", lambda)}>${lambda}</a>`,
            },
            { title: "Memory", figure: true, cell: ([, bytes]) => size(bytes) },
          ],
        });
      })}
    <//>`;
}

/** @type {Action} */
const INVITE = {
  title: "Invite a machine",
  body: html`<p>Whoever has the code can add a machine to this fleet, and that machine then receives what you deploy.</p>
    <${Field} label="Valid for" name="expires" defaultValue="1h" required hint="Such as 10m, 1h or 7d." />
    <${Field} label="Machines that may use it" name="uses" type="number" min="1" defaultValue="1" required />`,
  verb: "Make a code",
  async run(how, { expires, uses }) {
    const { code } = await operate("invite", { expires, uses: Number(uses) }, how);
    return html`<p>Install edged on the other machine, and run this there. The code is shown only now.</p>
      <${Snippet} label="the command" text="edged join ${code} --detach" />`;
  },
};

/** @type {(name: string) => Action} */
const drain = (name) => ({
  title: `Drain ${name}?`,
  body: html`<p>Its running calls finish, and it gets no new ones until you resume it. A lambda that only it serves will fail meanwhile.</p>`,
  verb: "Drain",
  run: (how) => operate("machines.drain", { name }, how).then(() => success(`${name} is drained.`)),
});

/** @type {(name: string) => Action} */
const resume = (name) => ({
  title: `Resume ${name}?`,
  body: html`<p>It will get calls again.</p>`,
  verb: "Resume",
  run: (how) =>
    operate("machines.resume", { name }, how).then(() => success(`${name} takes calls again.`)),
});

/** @type {(name: string) => Action} */
const remove = (name) => ({
  title: `Remove ${name}?`,
  body: html`<p>It is cut off at once, and cannot return without a new code. Drain it first if its running calls should finish.</p>`,
  verb: "Remove",
  destroys: true,
  leaveTo: link("machines"),
  run: (how) =>
    operate("machines.remove", { name }, how).then(() => success(`${name} is removed.`)),
});
