import { Card, Heading, loaded, Snippet, Stat } from "../components/basics.js";
import { TrafficCharts, useHistory } from "../components/chart.js";
import { Flows, useFleet } from "../components/flows.js";
import { duration, number, percent, plural } from "../lib/format.js";
import { html } from "../lib/html.js";
import { useLive } from "../lib/live.js";
import { link } from "../lib/router.js";

/** @typedef {import("../operations.d.ts").Operations["fleet.show"]} Summary */

const FIRST_PROBLEMS = 4;
const FIRST_FUNCTION = `mkdir hello
cat > hello/app.py <<'END'
def hello(data):
    return f"Hello, {data.decode()}!"
END
cat > hello/edged.toml <<'END'
[lambdas.hello]
kind = "python"
callable = "app:hello"
END
edged deploy hello`;

export function Overview() {
  const summary = useLive("fleet.show");
  const fleet = useFleet();
  const { history, choice } = useHistory();
  const { data } = summary;
  const detail =
    data && `${plural(data.lambdas, "lambda")} on ${plural(data.computers, "computer")}`;
  const isEmpty = data?.lambdas === 0 && !history.data?.total.calls;
  return html`<${Heading} title="Overview" detail=${detail ?? "…"}>${!isEmpty && choice}<//>
    ${loaded(
      summary,
      (shown) => html`<${Problems} summary=${shown} />
        ${shown.lambdas === 0 && html`<${FirstFunction} />`}
        ${!isEmpty && html`<${Stats} figures=${shown.figures} /><${TrafficCharts} history=${history} />`}
        <${Card} title="Fleet" note="A wider band carries more calls.">
          ${loaded(fleet, (nodes) => html`<${Flows} fleet=${nodes} />`)}
        <//>`,
    )}`;
}

/** @param {{figures: import("../operations.d.ts").Figures}} props */
function Stats({ figures: { rate, calls, errors, p50, p99 } }) {
  return html`<dl class="stats">
    <${Stat} label="Calls a second" value=${number(rate)} note="over 10 seconds" />
    <${Stat} label="Errors" value=${percent(calls ? errors / calls : null)} bad=${errors > 0.01 * calls}
      note="${number(errors)} in the last minute" />
    <${Stat} label="p50 delay" value=${duration(p50)} note="in the last minute" />
    <${Stat} label="p99 delay" value=${duration(p99)} note="in the last minute" />
  </dl>`;
}

/** @param {{summary: Summary}} props */
function Problems({ summary: { problems, problem_count: count } }) {
  if (!count)
    return html`<p class="notice good verdict"><strong>All is well.</strong> Nothing needs your attention.</p>`;
  const items = problems.map(({ severity, text, advice, lambda, machine, view }) => {
    const href = lambda
      ? link("lambdas", lambda)
      : machine
        ? link("machines", machine)
        : view && link(view);
    return html`<li class="notice ${severity === "error" ? "bad" : "warn"}">
      <div><strong>${text}</strong> <span>${advice}</span></div>
      ${href && html`<a href=${href} aria-label="Open ${lambda ?? machine ?? view}">Open</a>`}
    </li>`;
  });
  const rest = items.slice(FIRST_PROBLEMS);
  return html`<section class="problems" aria-label="Problems">
    <ul>${items.slice(0, FIRST_PROBLEMS)}</ul>
    ${
      rest.length > 0 &&
      html`<details>
        <summary>${plural(count - FIRST_PROBLEMS, "more problem")}</summary>
        <ul>${rest}</ul>
      </details>`
    }
  </section>`;
}

export function FirstFunction() {
  return html`<${Card} title="Deploy your first function">
    <div class="stack">
      <p>Paste this into a terminal, in the folder where you ran <code>edged up</code>. The function appears here within seconds, and you can then try it.</p>
      <${Snippet} label="the commands" text=${FIRST_FUNCTION} />
    </div>
  <//>`;
}
