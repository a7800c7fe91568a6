import { Badge, Card, Choice, Empty, Heading, loaded } from "../components/basics.js";
import { table } from "../components/table.js";
import { duration, few, moment, NONE, number } from "../lib/format.js";
import { html } from "../lib/html.js";
import { useLive } from "../lib/live.js";
import { link, useSetting } from "../lib/router.js";

const KINDS = { latest: "Latest", slowest: "Slowest", failed: "Failed" };
// Records have no index, so a search that repeats must be a short one.
const RECENT = 20_000;
const SCOPES = { recent: "Recent", all: "All records" };

/** @type {import("../components/table.js").Column<import("../operations.d.ts").Call>[]} */
const COLUMNS = [
  {
    title: "Time",
    cell: (call) => html`<a href=${link("calls", call.id)}>${moment(call.time)}</a>`,
  },
  { title: "Lambda", cell: (call) => call.lambda },
  { title: "Status", cell: (call) => html`<${Badge} state=${call.status} />` },
  { title: "Computer", minor: true, cell: (call) => call.computer ?? NONE },
  { title: "Key", minor: true, cell: (call) => call.key ?? NONE },
  { title: "Identifier", minor: true, cell: (call) => html`<code>${call.id}</code>` },
  { title: "Delay", figure: true, cell: (call) => duration(call.delay) },
];

export function Calls() {
  /** @param {SubmitEvent & {currentTarget: HTMLFormElement}} event */
  const open = (event) => {
    event.preventDefault();
    location.hash = link("calls", `${new FormData(event.currentTarget).get("id")}`.trim());
  };
  return html`<${Heading} title="Calls" detail="Open a call to see where its time went.">
      <form class="row" onSubmit=${open}>
        <input name="id" required inputmode="numeric" aria-label="A call's identifier" placeholder="A call's identifier" />
        <button>Open</button>
      </form>
    <//>
    <${CallList} />`;
}

/** @param {{name?: string}} props */
export function CallList({ name }) {
  const [kind, setKind] = useSetting("show", "latest");
  const [scope, setScope] = useSetting("scope", "recent");
  const recent = scope !== "all";
  const given = {
    name,
    slowest: kind === "slowest",
    failed: kind === "failed",
    limit: 50,
    within: recent ? RECENT : 0,
  };
  const listed = useLive("calls.list", given, recent ? 5 : 3600);
  return html`<div class="row">
      <${Choice} label="Which calls" options=${KINDS} value=${kind} set=${setKind} />
      <${Choice} label="How far back" options=${SCOPES} value=${scope} set=${setScope} />
      <span class="note">${recent ? `Among each dispatcher's last ${number(RECENT)} calls.` : "Searched once, and not updated."}</span>
    </div>
    <${Silent} names=${listed.data?.silent} />
    <${Card}>
      ${loaded(listed, ({ calls }) => {
        const columns = COLUMNS.filter(
          ({ title }) => title !== "Key" || calls.some((call) => call.key),
        );
        return calls.length
          ? table({ label: "Calls", rows: calls, id: (call) => call.id, columns })
          : html`<${Empty} title="No ${given.failed ? "failed " : ""}call was found">A call that a dispatcher refuses at once is counted as an error, but is not recorded.<//>`;
      })}
    <//>`;
}

/** @param {{names?: string[]}} props */
export function Silent({ names }) {
  return names?.length
    ? html`<p class="notice warn">Rows may be missing, since ${few(names)} did not answer.</p>`
    : null;
}
