// Requests to the controller. The token is kept where only this origin can read it.

import { Store } from "./html.js";

/** @typedef {import("../operations.d.ts").Operations} Operations */
/** @typedef {{progress?: string, result?: unknown, error?: string, status?: number, query?: number}} Line */

const TOKEN = "edged.session";

export const signedOut = new Store(false);
export const hasSession = () => localStorage.getItem(TOKEN) !== null;

/** @param {string | null} token */
export function keepToken(token) {
  if (token === null) localStorage.removeItem(TOKEN);
  else localStorage.setItem(TOKEN, token);
  signedOut.set(false);
}

/** @param {unknown} error */
export const causeOf = (error) => (error instanceof Error ? error.message : String(error));

/**
 * Yields the lines of an answer as they come, and throws if the request fails.
 * @param {string} name
 * @param {object} given
 * @param {AbortSignal} [signal]
 * @returns {AsyncGenerator<Line>}
 */
export async function* request(name, given, signal) {
  const token = localStorage.getItem(TOKEN);
  const headers = new Headers({
    "Content-Type": "application/json",
    Accept: "application/x-ndjson",
  });
  if (token) headers.set("Authorization", `Bearer ${token}`);
  const lost = () => Promise.reject(new Error("the connection to the controller was lost"));
  const how = { method: "POST", headers, body: JSON.stringify(given), signal };
  const response = await fetch(`api/${name}`, how).catch(lost);
  const reader = response.body?.pipeThrough(new TextDecoderStream()).getReader();
  let rest = "";
  while (reader) {
    const { value, done } = await reader.read().catch(lost);
    if (done) return;
    const texts = (rest + value).split("\n");
    rest = texts.pop() ?? "";
    for (const text of texts) {
      /** @type {Line} */
      const line = JSON.parse(text);
      if (line.status === 401 && token === localStorage.getItem(TOKEN)) signedOut.set(true);
      if (line.status) throw new Error(line.error);
      yield line;
    }
  }
}

/**
 * Runs an operation once.
 * @template {keyof Operations} Name
 * @param {Name} name
 * @param {object} [given]
 * @param {{report?: (progress: string) => void, signal?: AbortSignal}} [how]
 * @returns {Promise<Operations[Name]>}
 */
export async function operate(name, given = {}, { report, signal } = {}) {
  let result;
  for await (const line of request(name, given, signal)) {
    if (line.progress !== undefined) report?.(line.progress);
    result = line.result;
  }
  if (result === undefined) throw new Error("the connection to the controller was lost");
  return /** @type {Operations[Name]} */ (result);
}
