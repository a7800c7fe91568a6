import { actionButton, success } from "../components/action.js";
import { Badge, Card, Choice, Empty, Facts, Heading, loaded } from "../components/basics.js";
import { table } from "../components/table.js";
import { operate } from "../lib/api.js";
import { moment, NONE, number } from "../lib/format.js";
import { html } from "../lib/html.js";
import { useLive } from "../lib/live.js";
import { link, useSetting } from "../lib/router.js";
import { Silent } from "./calls.js";

/** @typedef {import("../operations.d.ts").Job} Job */

const STATES = { "": "All", queued: "Queued", running: "Running", failed: "Failed" };
/** @type {Record<string, string>} */
const TONES = { succeeded: "good", failed: "bad", lost: "bad" };

/** @param {string} state */
const badge = (state) => html`<${Badge} state=${state} tone=${TONES[state] ?? "plain"} />`;
/** @param {string} name */
const lambdaLink = (name) => html`<a href=${link("lambdas", name)}>${name}</a>`;

/** @type {import("../components/table.js").Column<Job>[]} */
const COLUMNS = [
  {
    title: "Created",
    cell: (job) => html`<a href=${link("jobs", job.id)}>${moment(job.created)}</a>`,
  },
  { title: "Lambda", cell: (job) => job.lambda },
  { title: "State", cell: (job) => badge(job.state) },
  { title: "Identifier", minor: true, cell: (job) => html`<code>${job.id}</code>` },
  { title: "Attempts", figure: true, minor: true, cell: (job) => number(job.attempts) },
  { title: "Action", figure: true, cell: (job) => action(job) },
];

/** @type {import("../components/table.js").Column<import("../operations.d.ts").Schedule>[]} */
const SCHEDULE_COLUMNS = [
  { title: "Lambda", cell: (row) => lambdaLink(row.lambda) },
  { title: "Schedule", minor: true, cell: (row) => html`<code>${row.schedule}</code>` },
  {
    title: "Last run",
    cell: ({ last }) =>
      last
        ? html`<a href=${link("jobs", last.id)}>${moment(last.time)}</a> ${badge(last.state)}`
        : NONE,
  },
  { title: "Next run", cell: (row) => moment(row.next) },
  { title: "Skipped", figure: true, minor: true, cell: (row) => number(row.skipped) },
];

export function Jobs() {
  const [state, setState] = useSetting("state");
  const listed = useLive("jobs.list", { state: state || undefined, limit: 50 });
  const { queued = 0, running = 0, failed = 0 } = listed.data?.counts ?? {};
  const counts = `${number(queued)} queued, ${number(running)} running and ${number(failed)} failed`;
  return html`<${Heading} title="Jobs" detail=${listed.data ? counts : "…"}>
      <${Choice} label="Which jobs" options=${STATES} value=${state} set=${setState} />
    <//>
    <${Silent} names=${listed.data?.silent} />
    <${Schedules} />
    <${Card} title="Latest jobs">
      ${loaded(listed, ({ jobs }) =>
        jobs.length
          ? table({ label: "Jobs", rows: jobs, id: (job) => job.id, columns: COLUMNS })
          : html`<${Empty} title="There is no ${state} job">A job is a call that is saved, and runs when a worker is idle. Make one with <code>edged call --async NAME</code>.<//>`,
      )}
    <//>`;
}

/** @param {{name?: string}} props With no name, those of all lambdas. */
export function Schedules({ name }) {
  const all = useLive("schedules.list").data?.schedules ?? [];
  const rows = all.filter((row) => !name || row.lambda === name);
  return rows.length
    ? html`<${Card} title=${name ? "Schedule" : "Schedules"}>
        ${table({ label: "Schedules", rows, id: (row) => row.lambda, columns: SCHEDULE_COLUMNS })}
      <//>`
    : null;
}

/** @param {{name: string}} props */
export function JobView({ name }) {
  const shown = useLive("jobs.show", { id: name });
  return html`<${Heading} title="Job ${name}" parent=${["Jobs", link("jobs")]}>
      ${shown.data && action(shown.data)}
    <//>
    ${loaded(shown, (job) => {
      const facts = {
        Lambda: lambdaLink(job.lambda),
        State: badge(job.state),
        Attempts: job.attempts ? html`<a href=${link("calls", job.id)}>${job.attempts}</a>` : "0",
        Created: moment(job.created),
        "Last started": moment(job.started),
        Ended: moment(job.ended),
        "Made by": job.scheduled ? "its schedule" : job.key && `the key ${job.key}`,
        Dispatcher: job.dispatcher,
        Computer: job.computer,
        Callback: job.callback,
      };
      const tone = job.state === "failed" ? "bad" : "warn";
      return html`${job.error && html`<p class="notice ${tone}">${job.error}</p>`}
        <${Card}><${Facts} facts=${facts} /><//>`;
    })}`;
}

/** @param {Job} job */
function action({ id, lambda, state }) {
  if (state === "succeeded") return null;
  const ended = state === "failed" || state === "cancelled";
  const verb = ended ? "Retry" : "Cancel";
  return actionButton(verb, {
    title: `${verb} this job of ${lambda}?`,
    body: html`<p>${ended ? "It will run again, with the same input." : "It will have no result. A plain function that has started still runs to its end."}</p>`,
    verb: `${verb} the job`,
    destroys: !ended,
    async run(how) {
      const job = await operate(ended ? "jobs.retry" : "jobs.cancel", { id }, how);
      return success(`The job is ${job.state}.`);
    },
  });
}
