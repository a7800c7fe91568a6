import { Card, Empty, loaded, Search } from "../components/basics.js";
import { moment, short } from "../lib/format.js";
import { html, useLayoutEffect, useMemo, useRef, useState } from "../lib/html.js";
import { useFleetInterval, useLive } from "../lib/live.js";
import { useSetting } from "../lib/router.js";

const MOST_LINES = 1000;

/** @param {{lambda: import("./lambda.js").Lambda}} props */
export function Log({ lambda }) {
  if (lambda.deployed) return html`<${Lines} name=${lambda.name} />`;
  return html`<${Card}><${Empty} title="This lambda has no log here">It is not deployed, so what it prints is in each computer's own log.<//><//>`;
}

/** @param {{name: string}} props */
function Lines({ name }) {
  const latest = useLive("logs.list", { name }, useFleetInterval() / 2);
  const [filter, setFilter] = useSetting("filter");
  const [follows, setFollows] = useState(true);
  const box = useRef(/** @type {HTMLElement | null} */ (null));
  const kept = useRef(/** @type {[string, import("../operations.d.ts").Line][]} */ ([]));
  // An update has only the new lines, but a new connection starts from the first.
  useMemo(() => {
    const lines = new Map(kept.current);
    for (const line of latest.data?.lines ?? []) lines.set(`${line.number} ${line.computer}`, line);
    kept.current = [...lines].sort((a, b) => a[1].time - b[1].time).slice(-MOST_LINES);
  }, [latest]);
  useLayoutEffect(() => {
    if (follows) box.current?.scrollTo(0, box.current.scrollHeight);
  });
  /** @param {{currentTarget: HTMLElement}} event */
  const scrolled = ({ currentTarget: { scrollHeight, scrollTop, clientHeight } }) =>
    setFollows(scrollHeight - scrollTop - clientHeight < 8);
  const wanted = filter.toLowerCase();
  const shown = kept.current.filter(([, line]) =>
    `${line.computer} ${line.text}`.toLowerCase().includes(wanted),
  );
  const note = follows ? "Following new lines." : "Scroll to the end to follow new lines.";
  return html`<${Card} title="Log" note=${note} tools=${html`<${Search} label="Filter the lines" value=${filter} set=${setFilter} />`}>
    ${loaded(latest, () =>
      shown.length
        ? html`<div class="log" role="log" aria-live="off" aria-label="Log" tabindex="0" ref=${box} onScroll=${scrolled}>
            ${shown.map(
              ([key, line]) => html`<div key=${key}>
                <span class="note" title="Version ${short(line.version)}">${moment(line.time)} ${line.computer}</span> ${line.text}
              </div>`,
            )}
          </div>`
        : html`<${Empty} title=${filter ? "No line matches this filter" : "It has printed nothing yet"} />`,
    )}
  <//>`;
}
