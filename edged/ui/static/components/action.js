// The dialog of a change: it asks first, and then shows the progress and the outcome.

import { causeOf } from "../lib/api.js";
import { html, Store, useLayoutEffect, useRef, useState, useStore } from "../lib/html.js";
import { refresh } from "../lib/live.js";
import { Failure } from "./basics.js";

/** @typedef {import("../lib/html.js").Children} Children */
/**
 * @typedef {object} Action
 * @property {string} title
 * @property {Children} body What will happen, and any fields.
 * @property {string} verb On the button that goes ahead.
 * @property {boolean} [destroys]
 * @property {(how: {report: (line: string) => void, signal: AbortSignal}, fields: Record<string, string>) => Promise<Children>} run
 * @property {string} [leaveTo] Where to go after a success.
 */

const current = new Store(/** @type {Action | null} */ (null));

/**
 * @param {string} text
 * @param {Action} action
 */
export function actionButton(text, action, kind = action.destroys ? "danger" : "") {
  return html`<button type="button" class=${kind} onClick=${() => current.set(action)}>${text}</button>`;
}

/** It is outside the views, since an action may remove the row that started it. */
export function ActionDialog() {
  const action = useStore(current);
  return action && html`<${Dialog} action=${action} />`;
}

/** @param {{action: Action}} props */
function Dialog({ action }) {
  const dialog = useRef(/** @type {HTMLDialogElement | null} */ (null));
  const closer = useRef(/** @type {HTMLButtonElement | null} */ (null));
  const [stop] = useState(() => new AbortController());
  const [running, setRunning] = useState(false);
  const [progress, setProgress] = useState(/** @type {string[]} */ ([]));
  const [{ outcome, error }, setEnd] = useState(
    /** @type {{outcome?: Children, error?: string}} */ ({}),
  );
  useLayoutEffect(() => dialog.current?.showModal(), []);

  /** @param {SubmitEvent & {currentTarget: HTMLFormElement}} event */
  async function submit(event) {
    event.preventDefault();
    const fields = [...new FormData(event.currentTarget)].map(([key, text]) => [
      key,
      `${text}`.trim(),
    ]);
    const report = (/** @type {string} */ line) =>
      setProgress((lines) => [...lines.slice(-5), line]);
    closer.current?.focus();
    setRunning(true);
    setProgress([]);
    setEnd({});
    try {
      setEnd({
        outcome: await action.run({ report, signal: stop.signal }, Object.fromEntries(fields)),
      });
    } catch (cause) {
      setEnd({ error: causeOf(cause) });
    }
    setRunning(false);
    refresh();
  }

  function closed() {
    stop.abort();
    current.set(null);
    if (outcome && action.leaveTo) location.hash = action.leaveTo;
  }

  return html`<dialog ref=${dialog} aria-labelledby="action" onClose=${closed}>
    <form onSubmit=${submit}>
      <h2 id="action">${action.title}</h2>
      ${!outcome && html`<fieldset disabled=${running}>${action.body}</fieldset>`}
      <div class="stack" aria-live="polite">
        ${progress.length > 0 && html`<pre class="progress">${progress.join("\n")}</pre>`}
        ${running && html`<progress aria-label="Working" />`}
        ${outcome}
        ${error && html`<${Failure} cause=${error} />`}
      </div>
      <footer>
        <button type="button" ref=${closer} onClick=${() => dialog.current?.close()}>
          ${outcome ? "Close" : running ? "Stop waiting" : "Cancel"}
        </button>
        ${
          !outcome &&
          html`<button class=${action.destroys ? "primary danger" : "primary"} disabled=${running}>${action.verb}</button>`
        }
      </footer>
    </form>
  </dialog>`;
}

/** @param {string} text */
export const success = (text) => html`<p class="notice good">${text}</p>`;
