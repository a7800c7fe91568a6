// Figures as text. One that is not known is a dash.

/** @typedef {number | null | undefined} Figure */

export const NONE = "–";
const WHOLE = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });
const SHORT = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });
const SMALL = new Intl.NumberFormat("en", { maximumSignificantDigits: 2 });

/** @param {Figure} value */
export function number(value) {
  if (value == null) return NONE;
  return (value >= 100 ? WHOLE : value >= 1 ? SHORT : SMALL).format(value);
}

/** @param {Figure} seconds */
export function duration(seconds) {
  if (seconds == null) return NONE;
  return seconds < 0.9995 ? `${number(seconds * 1e3)} ms` : `${number(seconds)} s`;
}

/** @param {Figure} bytes */
export function size(bytes) {
  if (bytes == null) return NONE;
  const power = Math.min(4, Math.floor(Math.log10(Math.max(bytes, 1)) / 3));
  return `${number(bytes / 1000 ** power)} ${["B", "kB", "MB", "GB", "TB"][power]}`;
}

/** @param {Figure} share */
export function percent(share) {
  if (share == null) return NONE;
  return `${(share < 0.01 ? SMALL : WHOLE).format(100 * share)}%`;
}

/** @type {(count: number, noun: string) => string} */
export const plural = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;

/** @param {number} time Unix time. */
export const clock = (time) => new Date(time * 1e3).toLocaleTimeString("en-GB");

/** @param {Figure} time Unix time. Today's needs no date. */
export function moment(time) {
  if (time == null) return NONE;
  const date = new Date(time * 1e3);
  const today = date.toDateString() === new Date().toDateString();
  return today ? clock(time) : `${date.toLocaleDateString("sv")} ${clock(time).slice(0, 5)}`;
}

/** @param {string} version */
export const short = (version) => version.slice(0, 12);

/** @param {string[]} names */
export function few(names, total = names.length) {
  const shown = names.slice(0, 3);
  return shown.join(", ") + (total > shown.length ? ` and ${total - shown.length} more` : "");
}

/** @param {string} text An error's cause, which starts in lower case and has no full stop. */
export const sentence = (text) => text.charAt(0).toUpperCase() + text.slice(1).replace(/\.?$/, ".");

/** @param {string} word */
export function shellWord(word) {
  return /^[\w@%+=:,./-]+$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`;
}
