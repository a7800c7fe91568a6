// Keeps queries up to date over one connection, which is open only while the page can be seen.

import { request, signedOut } from "./api.js";
import { Store, useLayoutEffect, useMemo, useStore } from "./html.js";

/** @typedef {import("./api.js").Operations} Operations */
/**
 * @template T
 * @typedef {{data?: T, error?: string}} Outcome
 */

const SILENCE = 7000;
const RETRY = 1000;

/** When the figures were last known to be right, in milliseconds; or null while they are live. */
export const staleSince = new Store(/** @type {number | null} */ (null));

/** @type {Map<string, {users: number, outcome: Store<Outcome<unknown>>}>} */
const queries = new Map();
let connection = new AbortController();
let timer = 0;
let heardAt = Date.now();

/** Ask everything again, as after a change. */
export function refresh(delay = 0) {
  clearTimeout(timer);
  connection.abort();
  if (!document.hidden) timer = setTimeout(connect, delay);
}

async function connect() {
  for (const [key, query] of queries) if (!query.users) queries.delete(key);
  if (signedOut.value || !queries.size) return;
  connection = new AbortController();
  const { signal } = connection;
  const asked = [...queries];
  const lose = () => {
    staleSince.set(heardAt);
    refresh(RETRY);
  };
  timer = setTimeout(lose, SILENCE);
  try {
    const given = { queries: asked.map(([key]) => JSON.parse(key)) };
    for await (const line of request("watch", given, signal)) {
      if (signal.aborted) return;
      clearTimeout(timer);
      timer = setTimeout(lose, SILENCE);
      heardAt = Date.now();
      staleSince.set(null);
      asked[line.query ?? -1]?.[1].outcome.set({ data: line.result, error: line.error });
    }
  } catch {
    // However it ends, the remedy is the same.
  }
  if (!signal.aborted) lose();
}

/**
 * The latest result of an operation whose name ends in .list or .show.
 * @template {keyof Operations} Name
 * @param {Name} name
 * @param {object} [given]
 * @param {number} [every] Seconds between updates.
 */
export function useLive(name, given = {}, every = 2) {
  const key = JSON.stringify({ name, arguments: given, every });
  const query = useMemo(() => {
    const known = queries.get(key) ?? { users: 0, outcome: new Store({}) };
    queries.set(key, known);
    return known;
  }, [key]);
  useLayoutEffect(() => {
    if (query.users++ === 0) refresh();
    return () => --query.users === 0 && refresh();
  }, [query]);
  return /** @type {Outcome<Operations[Name]>} */ (useStore(query.outcome));
}

/** An interval for a query that every computer must answer. It grows with the fleet. */
export function useFleetInterval() {
  return 2 * Math.ceil((useLive("fleet.show").data?.computers || 1) / 100);
}

document.addEventListener("visibilitychange", () => refresh());
signedOut.listeners.add(refresh);
