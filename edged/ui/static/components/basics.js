// The parts from which every view is made.

import { percent, sentence } from "../lib/format.js";
import { html, useEffect, useRef, useState } from "../lib/html.js";

/** @typedef {import("../lib/html.js").Children} Children */

/** @param {{title: string, parent?: [string, string], detail?: Children, children?: Children}} props */
export function Heading({ title, parent, detail, children }) {
  useEffect(() => {
    document.title = `${title} · edged`;
  }, [title]);
  return html`<header class="heading">
    <div>
      ${parent && html`<a class="parent" href=${parent[1]}>${parent[0]}</a>`}
      <h1 tabindex="-1">${title}</h1>
      ${detail && html`<div class="detail">${detail}</div>`}
    </div>
    <div class="row">${children}</div>
  </header>`;
}

/** @param {{title?: string, note?: Children, tools?: Children, children: Children}} props */
export function Card({ title, note, tools, children }) {
  return html`<section class="card">
    ${title && html`<header><h2>${title}</h2><span class="note">${note}</span>${tools}</header>`}
    ${children}
  </section>`;
}

/** @param {{label: string, value: string, note?: string, bad?: boolean}} props */
export function Stat({ label, value, note, bad }) {
  return html`<div class="card stat">
    <dt>${label}</dt>
    <dd class=${bad ? "value bad" : "value"}>${value}</dd>
    <dd class="note">${note}</dd>
  </div>`;
}

/** @param {{facts: Record<string, Children>}} props Those with no value are left out. */
export function Facts({ facts }) {
  const given = Object.entries(facts).filter(([, value]) => value);
  return html`<dl class="facts">
    ${given.map(([name, value]) => html`<div><dt>${name}</dt><dd>${value}</dd></div>`)}
  </dl>`;
}

/** @type {Record<string, string>} */
const TONES = { OK: "good", up: "good", draining: "warn", drained: "plain", CANCELLED: "plain" };

/** @param {{state: string, tone?: string}} props A call's code, or a machine's state. */
export function Badge({ state, tone = TONES[state] ?? "bad" }) {
  return html`<span class="badge ${tone}">${state}</span>`;
}

/** @param {{share: number, text?: string, limit?: boolean}} props With `limit`, full is bad. */
export function Meter({ share, text = percent(share), limit }) {
  return html`<span class=${limit && share > 0.9 ? "meter full" : "meter"}>
    <span class="track"><span style=${{ width: `${100 * Math.min(1, share)}%` }} /></span>
    <span>${text}</span>
  </span>`;
}

/** @param {{title: string, children?: Children}} props */
export function Empty({ title, children }) {
  return html`<div class="empty"><strong>${title}</strong>${children && html`<p>${children}</p>`}</div>`;
}

/** @param {{cause: string}} props */
export function Failure({ cause }) {
  const parts = sentence(cause).split("`"); // Messages put commands in backticks.
  return html`<p class="notice bad" role="alert">${parts.map((part, at) => (at % 2 ? html`<code>${part}</code>` : part))}</p>`;
}

/**
 * Draws the outcome of a query, or that it is loading or has failed.
 * @template T
 * @param {import("../lib/live.js").Outcome<T>} outcome
 * @param {(data: T) => Children} draw
 */
export function loaded({ data, error }, draw) {
  if (error) return html`<${Failure} cause=${error} />`;
  return data ? draw(data) : html`<div class="loading" role="status">Loading…</div>`;
}

/** @param {{label: string, options: Record<string, string>, value: string, set: (value: string) => void}} props */
export function Choice({ label, options, value, set }) {
  return html`<div class="choice" role="group" aria-label=${label}>
    ${Object.entries(options).map(
      ([key, text]) =>
        html`<button type="button" aria-pressed=${key === value} onClick=${() => set(key)}>${text}</button>`,
    )}
  </div>`;
}

/** @param {{label: string, links: Record<string, string>, current: string}} props */
export function Tabs({ label, links, current }) {
  return html`<nav class="tabs" aria-label=${label}>
    ${Object.entries(links).map(
      ([text, href]) =>
        html`<a href=${href} aria-current=${href === current && "page"}>${text}</a>`,
    )}
  </nav>`;
}

/** @param {(value: string) => void} set */
export const onText = (set) => (/** @type {{currentTarget: HTMLInputElement}} */ event) =>
  set(event.currentTarget.value);

/** @param {{label: string, value: string, set: (value: string) => void}} props */
export function Search({ label, value, set }) {
  return html`<input type="search" aria-label=${label} placeholder=${label} value=${value} onInput=${onText(set)} />`;
}

/** @param {{label: string, hint?: string} & Record<string, unknown>} props The rest is the input's. */
export function Field({ label, hint, ...input }) {
  return html`<label class="field">
    <span>${label}</span><input spellcheck=${false} autocomplete="off" ...${input} />
    ${hint && html`<small>${hint}</small>`}
  </label>`;
}

/** @param {{text: string, label: string}} props Text to copy. */
export function Snippet({ text, label }) {
  const [copied, setCopied] = useState("");
  const block = useRef(/** @type {HTMLElement | null} */ (null));
  const copy = () =>
    navigator.clipboard.writeText(text).then(
      () => setCopied(text),
      () => block.current && getSelection()?.selectAllChildren(block.current),
    );
  return html`<div class="snippet">
    <pre ref=${block}>${text}</pre>
    <button type="button" aria-label="Copy ${label}" onClick=${copy}>${copied === text ? "Copied" : "Copy"}</button>
  </div>`;
}
