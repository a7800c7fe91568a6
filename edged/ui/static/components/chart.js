// Rates and delays over time.

import { clock, duration, moment, number } from "../lib/format.js";
import { html, useEffect, useLayoutEffect, useRef, useState, useStore } from "../lib/html.js";
import { useLive } from "../lib/live.js";
import { useSetting } from "../lib/router.js";
import { theme } from "../lib/theme.js";
import uPlot from "../vendor/uplot.js";
import { Card, Choice, loaded } from "./basics.js";

/** @typedef {import("../operations.d.ts").Operations["history.show"]} History */
/** @typedef {{label: string, color: string, values: (number | null)[], fill?: boolean}} Series */
/** @typedef {{times: number[], series: Series[], format: (value: number | null) => string}} Drawing */

const HEIGHT = 170;
/** @type {Record<string, string>} */
export const SPANS = { "5m": "5 minutes", "1h": "Hour", "1d": "Day" };

/**
 * The history over the span that the URL names, and the buttons that choose it.
 * @param {string} [lambda]
 */
export function useHistory(lambda) {
  const [named, set] = useSetting("span", "5m");
  const span = Object.hasOwn(SPANS, named) ? named : "5m";
  const history = useLive("history.show", { lambda, span }, span === "5m" ? 2.5 : 10);
  const choice = html`<${Choice} label="Time span" options=${SPANS} value=${span} set=${set} />`;
  return { history, choice, period: `in the last ${SPANS[span]?.toLowerCase()}` };
}

/** @param {{history: import("../lib/live.js").Outcome<History>}} props */
export function TrafficCharts({ history }) {
  /** @type {(title: string, format: Drawing["format"], lines: [string, string, keyof History["points"][0]][]) => unknown} */
  const chart = (title, format, lines) =>
    html`<${Card} title=${title}>
      <div class="chart">
        ${loaded(history, ({ points }) => {
          const series = lines.map(([label, color, key]) => {
            return {
              label,
              color,
              values: points.map((point) => point[key]),
              fill: format === number,
            };
          });
          return html`<${Chart} title=${title} times=${points.map((point) => point.time)} series=${series} format=${format} />`;
        })}
      </div>
    <//>`;
  return html`<div class="halves">
    ${chart("Calls a second", number, [
      ["All", "--blue", "rate"],
      ["Failed", "--red", "error_rate"],
    ])}
    ${chart("Delay", duration, [
      ["p50", "--blue", "p50"],
      ["p99", "--amber", "p99"],
    ])}
  </div>`;
}

/** @param {Drawing & {title: string}} props */
export function Chart({ title, ...drawing }) {
  const { times, series, format } = drawing;
  const box = useRef(/** @type {HTMLElement | null} */ (null));
  const plot = useRef(/** @type {uPlot | null} */ (null));
  const [pointed, setPointed] = useState(/** @type {number | null} */ (null));
  const colors = useStore(theme);
  useLayoutEffect(() => {
    const element = box.current;
    if (!element) return;
    const made = new uPlot(options(element, drawing, setPointed), [[]], element);
    const sizer = new ResizeObserver(() =>
      made.setSize({ width: element.clientWidth, height: HEIGHT }),
    );
    plot.current = made;
    sizer.observe(element);
    return () => {
      sizer.disconnect();
      made.destroy();
    };
  }, [colors]);
  useEffect(() => {
    // A further line that is always zero would only hide the first.
    const lines = series.map(({ values }, at) =>
      at && !values.some(Boolean) ? values.map(() => null) : values,
    );
    plot.current?.setData([times, ...lines]);
  }, [colors, JSON.stringify(drawing)]);
  const index = pointed ?? times.length - 1;
  return html`<div class="legend">
      ${series.map(
        ({ label, color, values }) =>
          html`<span><i style=${{ background: `var(${color})` }} />${label} <b>${format(values[index] ?? null)}</b></span>`,
      )}
      <span class="note">${pointed === null ? "" : moment(times[index])}</span>
    </div>
    <div ref=${box} role="img" aria-label="${title}, from ${moment(times[0])} until now" />`;
}

/**
 * @param {HTMLElement} element
 * @param {Drawing} drawing
 * @param {(index: number | null) => void} point
 * @returns {uPlot.Options}
 */
function options(element, { series, format }, point) {
  const style = getComputedStyle(element);
  const color = (/** @type {string} */ name) => style.getPropertyValue(name);
  const axis = {
    stroke: color("--muted"),
    font: `11px ${style.fontFamily}`,
    ticks: { show: false },
  };
  const least = format === duration ? 0.001 : 1;
  /** @type {(plot: uPlot, line: number) => number[]} A point with no neighbour would not be seen. */
  const alone = ({ data }, line) => {
    const values = [...(data[line] ?? [])];
    const isAlone = (/** @type {number} */ at) => (values[at - 1] ?? values[at + 1]) == null;
    return values.flatMap((value, at) => (value != null && isAlone(at) ? [at] : []));
  };
  return {
    width: element.clientWidth,
    height: HEIGHT,
    padding: [8, 16, 0, 0],
    legend: { show: false },
    cursor: { y: false, drag: { x: false }, sync: { key: "time" } },
    hooks: { setCursor: [(plot) => point(plot.cursor.idx ?? null)] },
    scales: { y: { range: (_plot, _low, high) => [0, Math.max(least, 1.1 * high || 0)] } },
    axes: [
      {
        ...axis,
        size: 26,
        space: 70,
        grid: { show: false },
        incrs: [60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200],
        values: (_, times) => times.map((time) => clock(time).slice(0, 5)),
      },
      {
        ...axis,
        size: 56,
        grid: { stroke: color("--line"), width: 1 },
        values: (_, at) => at.map(format),
      },
    ],
    series: [
      {},
      ...series.map((each) => ({
        stroke: color(each.color),
        fill: each.fill ? `${color(each.color)}22` : undefined,
        width: 1.75,
        points: { show: false, filter: alone, size: 5, fill: color(each.color) },
      })),
    ],
  };
}
