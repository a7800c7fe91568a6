// The view and its settings are in the URL's fragment, so that links, back and reload all work.

import { Store, useStore } from "./html.js";

function read() {
  const [path = "", query] = location.hash.replace(/^#\/?/, "").split("?");
  return { path: path.split("/").filter(Boolean).map(decode), query: new URLSearchParams(query) };
}

/** @param {string} part */
function decode(part) {
  try {
    return decodeURIComponent(part);
  } catch {
    return part;
  }
}

export const route = new Store(read());
addEventListener("hashchange", () => route.set(read()));

/** @param {string[]} path */
export const link = (...path) => `#/${path.map(encodeURIComponent).join("/")}`;

/**
 * Go there with no new step in the browser's history.
 * @param {string} target
 */
export function redirect(target) {
  history.replaceState(null, "", target);
  route.set(read());
}

/**
 * A setting of the view, such as a filter.
 * @param {string} name
 * @returns {[string, (value: string) => void]}
 */
export function useSetting(name, fallback = "") {
  /** @param {string} value */
  function set(value) {
    const { path, query } = read();
    if (value === fallback) query.delete(name);
    else query.set(name, value);
    redirect(link(...path) + (query.size ? `?${query}` : ""));
  }
  return [useStore(route).query.get(name) ?? fallback, set];
}
