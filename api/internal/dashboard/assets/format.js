// Numbers and times as people read them.

const figures = new Intl.NumberFormat(undefined, { maximumSignificantDigits: 3 });
const moments = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "medium" });

/** @param {number} n */
export const count = (n) => n.toLocaleString();

/**
 * In powers of 1,000, as on an invoice.
 * @param {number} n
 */
export function bytes(n) {
  let unit = 0;
  for (; n >= 999.5 && unit < 6; unit++) n /= 1000;
  return `${figures.format(n)} ${["B", "kB", "MB", "GB", "TB", "PB", "EB"][unit]}`;
}

/** @param {Counts} counts */
export const both = (counts) => counts.bytes_in + counts.bytes_out;

/**
 * @template T
 * @param {T[]} items
 * @param {(item: T) => number} of
 */
export const sum = (items, of) => items.reduce((total, item) => total + of(item), 0);

/** @param {string | undefined | null} time */
export const moment = (time) => (time ? moments.format(new Date(time)) : "");

/** @param {string} time */
export function ago(time) {
  const minutes = Math.floor((Date.now() - Date.parse(time)) / 60_000), say = new Intl.RelativeTimeFormat("en");
  if (minutes < 1) return "just now";
  return minutes < 120 ? say.format(-minutes, "minute") : say.format(-Math.floor(minutes / 60), "hour");
}

/**
 * @param {string} address
 * @param {number} [port]
 */
export const endpoint = (address, port) => (!port ? address : address.includes(":") ? `[${address}]:${port}` : `${address}:${port}`);

/**
 * For an input of the type datetime-local.
 * @param {Date} time
 */
export const localInput = (time) => new Date(+time - time.getTimezoneOffset() * 60_000).toISOString().slice(0, 16);

/** @param {unknown} error */
export function sentence(error) {
  const text = error instanceof Error ? error.message : String(error);
  return text.charAt(0).toUpperCase() + text.slice(1);
}
