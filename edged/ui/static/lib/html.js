// Templates, and state that several components share. A value in a template always stays text.

import { useEffect, useReducer } from "../vendor/hooks.js";
import htm from "../vendor/htm.js";
import { h } from "../vendor/preact.js";

export { useEffect, useLayoutEffect, useMemo, useRef, useState } from "../vendor/hooks.js";
export const html = htm.bind(h);

/** @typedef {import("preact").ComponentChildren} Children */

/** @template T */
export class Store {
  /** @param {T} value */
  constructor(value) {
    this.value = value;
    /** @type {Set<() => void>} */
    this.listeners = new Set();
  }

  /** @param {T} value */
  set(value) {
    if (value === this.value) return;
    this.value = value;
    for (const listener of this.listeners) listener();
  }
}

/**
 * The store's value. The component is drawn again when it changes.
 * @template T
 * @param {Store<T>} store
 */
export function useStore(store) {
  const [, redraw] = useReducer((count) => count + 1, 0);
  const drawn = store.value;
  useEffect(() => {
    const listener = () => redraw(undefined);
    store.listeners.add(listener);
    if (store.value !== drawn) listener();
    return () => store.listeners.delete(listener);
  }, [store]);
  return drawn;
}
