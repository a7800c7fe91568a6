import { actionButton, success } from "../components/action.js";
import { Badge, Card, Empty, Field, Heading, loaded, Snippet } from "../components/basics.js";
import { table } from "../components/table.js";
import { operate } from "../lib/api.js";
import { few, moment, number } from "../lib/format.js";
import { html } from "../lib/html.js";
import { useLive } from "../lib/live.js";

/** @typedef {import("../components/action.js").Action} Action */

/** @type {import("../components/table.js").Column<import("../operations.d.ts").Key>[]} */
const COLUMNS = [
  { title: "Key", sort: (key) => key.name, cell: (key) => key.name },
  { title: "Lambdas", cell: (key) => few(key.lambdas) || "all" },
  {
    title: "Calls/s",
    minor: true,
    cell: (key) => (key.rate ? `at most ${number(key.rate)}` : "no limit"),
  },
  { title: "Created", minor: true, sort: (key) => key.created, cell: (key) => moment(key.created) },
  {
    title: "Expires",
    cell: ({ expires }) =>
      !expires
        ? "never"
        : expires < Date.now() / 1e3
          ? html`<${Badge} state="expired" />`
          : moment(expires),
  },
  { title: "Action", figure: true, cell: (key) => actionButton("Revoke", revoke(key.name)) },
];

export function Keys() {
  return html`<${Heading} title="Keys" detail="Applications call lambdas with these.">
      ${actionButton("Create a key", CREATE, "primary")}
    <//>
    <${Card}>
      ${loaded(useLive("keys.list"), ({ keys }) =>
        keys.length
          ? table({ label: "Keys", rows: keys, id: (key) => key.name, columns: COLUMNS })
          : html`<${Empty} title="There is no key yet">Give each application its own, so that you can limit it, see its calls and revoke it.<//>`,
      )}
    <//>`;
}

/** @param {string[]} names */
const unconfirmed = (names) =>
  names.length > 0 &&
  html`<p class="notice warn">These dispatchers have not confirmed it: ${few(names)}.</p>`;

/** @type {Action} */
const CREATE = {
  title: "Create a key",
  body: html`<${Field} label="Name" name="name" required />
    <${Field} label="Lambdas" name="lambdas" placeholder="all" hint="Names or patterns such as vision-*, with commas between them." />
    <${Field} label="Most calls a second" name="rate" type="number" min="0" step="any" placeholder="no limit" />
    <${Field} label="Valid for" name="expires" placeholder="no limit" hint="Such as 12h or 90d." />`,
  verb: "Create",
  async run(how, { name, lambdas = "", rate, expires }) {
    const patterns = lambdas.split(/\s*,\s*/).filter(Boolean);
    const made = await operate(
      "keys.create",
      { name, lambdas: patterns, rate: rate || null, expires: expires || null },
      how,
    );
    return html`<p>Copy the key now. Only its hash is kept, so it cannot be shown again.</p>
      <${Snippet} label="the key" text=${made.key} />${unconfirmed(made.unconfirmed)}`;
  },
};

/** @type {(name: string) => Action} */
const revoke = (name) => ({
  title: `Revoke ${name}?`,
  body: html`<p>Calls with this key will be refused. This cannot be undone.</p>`,
  verb: "Revoke",
  destroys: true,
  async run(how) {
    const revoked = await operate("keys.revoke", { name }, how);
    return [success(`${name} is revoked.`), unconfirmed(revoked.unconfirmed)];
  },
});
