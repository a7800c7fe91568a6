import { Badge, Card, Empty, Heading, loaded, Search, Snippet } from "../components/basics.js";
import { matching, table } from "../components/table.js";
import { duration, few, NONE, number, plural } from "../lib/format.js";
import { html } from "../lib/html.js";
import { useLive } from "../lib/live.js";
import { link, useSetting } from "../lib/router.js";

/** @typedef {import("../operations.d.ts").Model} Model */

const FIRST_MODEL = `[lambdas.chat]
kind = "server"
command = "llama-server --model /srv/models/small.gguf --port {port}"
ready = "/health"
models = ["small"]`;

/** @type {(title: string, key: keyof import("../operations.d.ts").ModelFigures, format: typeof number, minor?: boolean) => import("../components/table.js").Column<Model>} */
const figure = (title, key, format, minor) => ({
  title,
  figure: true,
  minor,
  sort: (row) => row[key],
  cell: (row) => format(row[key]),
});

/** @type {import("../components/table.js").Column<Model>[]} */
const COLUMNS = [
  {
    title: "Model",
    sort: (row) => row.models[0],
    cell: (row) =>
      html`${few(row.models)} ${!row.computers && html`<${Badge} state="not served" />`}`,
  },
  {
    title: "Lambda",
    sort: (row) => row.lambda,
    cell: (row) => html`<a href=${link("lambdas", row.lambda)}>${row.lambda}</a>`,
  },
  figure("Tokens in/s", "input_rate", number, true),
  figure("Tokens out/s", "output_rate", number),
  figure("Tokens/s of a stream", "speed", number, true),
  figure("First token p50", "first_token_p50", duration),
  figure("First token p95", "first_token_p95", duration, true),
  {
    title: "Warm on",
    figure: true,
    minor: true,
    sort: (row) => row.warm,
    cell: (row) => (row.version ? `${row.warm} of ${row.computers}` : NONE),
  },
];

export function Models() {
  const listed = useLive("models.list");
  const [filter, setFilter] = useSetting("filter");
  const detail =
    listed.data && `${plural(listed.data.models.length, "model")} under /v1, over the last minute`;
  return html`<${Heading} title="Models" detail=${detail ?? "…"}>
      <${Search} label="Filter by name" value=${filter} set=${setFilter} />
    <//>
    ${loaded(listed, ({ models }) => {
      if (!models.length) return html`<${FirstModel} />`;
      const named = models.map((row) => ({ ...row, name: [...row.models, row.lambda].join(" ") }));
      const rows = matching(named, filter);
      return html`<${Card}>
        ${
          rows.length
            ? table({ label: "Models", rows, id: (row) => row.lambda, columns: COLUMNS })
            : html`<${Empty} title="No model matches this filter" />`
        }
      <//>`;
    })}`;
}

function FirstModel() {
  return html`<${Card} title="Serve your first model">
    <div class="stack">
      <p>Deploy a lambda that has a <code>models</code> key. OpenAI's clients then find it by that name, with a dispatcher's <code>/v1</code> as their base URL.</p>
      <${Snippet} label="edged.toml" text=${FIRST_MODEL} />
    </div>
  <//>`;
}
