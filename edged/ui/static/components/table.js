// A table that sorts, and draws only its first rows until more are asked for.

import { number } from "../lib/format.js";
import { html, useState } from "../lib/html.js";
import { useSetting } from "../lib/router.js";

/**
 * @template R
 * @typedef {object} Column
 * @property {string} title
 * @property {(row: R) => import("../lib/html.js").Children} cell
 * @property {(row: R) => string | number | null | undefined} [sort]
 * @property {boolean} [figure] Aligned to the right, and sorted with the greatest first.
 * @property {boolean} [minor] Left out on a narrow screen.
 */

const NAMES = new Intl.Collator("en", { numeric: true });

/**
 * @template R
 * @param {{label: string, rows: R[], id: (row: R) => string, columns: Column<R>[], most?: number}} props
 */
export function table(props) {
  return html`<${Table} ...${props} />`;
}

/**
 * @template R
 * @param {Parameters<typeof table<R>>[0]} props
 */
function Table({ label, rows, id, columns, most = 50 }) {
  const [order, setOrder] = useSetting("sort");
  const [limit, setLimit] = useState(most);
  const reversed = order.startsWith("-");
  const sorter = columns.find((column) => column.sort && column.title === order.replace(/^-/, ""));
  const direction = Boolean(sorter?.figure) === reversed ? "ascending" : "descending";
  /** @type {(first: R, second: R) => number} */
  const compare = (first, second) => {
    const [a, b] = [sorter?.sort?.(first) ?? -1, sorter?.sort?.(second) ?? -1];
    const rising = sorter?.figure ? Number(a) - Number(b) : NAMES.compare(`${a}`, `${b}`);
    return direction === "ascending" ? rising : -rising;
  };
  /** @param {Column<R>} column */
  const kind = (column) => `${column.figure ? "figure" : ""} ${column.minor ? "minor" : ""}`;
  /** @param {Column<R>} column */
  const heading = (column) => {
    const sort = () => setOrder(order === column.title ? `-${order}` : column.title);
    return html`<th scope="col" class=${kind(column)} aria-sort=${column === sorter ? direction : undefined}>
      ${column.sort ? html`<button type="button" onClick=${sort}>${column.title}</button>` : column.title}
    </th>`;
  };
  const shown = (sorter ? rows.toSorted(compare) : rows).slice(0, limit);
  return html`<div class="scroll" tabindex="0" role="group" aria-label=${label}>
      <table>
        <thead><tr>${columns.map(heading)}</tr></thead>
        <tbody>
          ${shown.map(
            (row) => html`<tr key=${id(row)}>
              ${columns.map((column) => html`<td class=${kind(column)}>${column.cell(row)}</td>`)}
            </tr>`,
          )}
        </tbody>
      </table>
    </div>
    ${
      rows.length > limit &&
      html`<footer class="more">
        <span class="note">${number(limit)} of ${number(rows.length)}</span>
        <button type="button" onClick=${() => setLimit(limit * 4)}>Show more</button>
      </footer>`
    }`;
}

/** @type {<R extends {name: string}>(rows: R[], text: string) => R[]} */
export const matching = (rows, text) =>
  rows.filter((row) => row.name.toLowerCase().includes(text.trim().toLowerCase()));

/** @type {(first: {name: string}, second: {name: string}) => number} */
export const byName = (first, second) => NAMES.compare(first.name, second.name);
