// Traffic over time, as stacked bars.

import { get } from "./api.js";
import { badge, empty, h, notice } from "./dom.js";
import { both, bytes, moment, sum } from "./format.js";
import { live } from "./panel.js";

const minute = 60_000, hour = 60 * minute, day = 24 * hour;

// Days are those of UTC, which the ledger has ready summed.
/** @type {{by: string, width: number, longest: number, name: string, label: Intl.DateTimeFormatOptions}[]} */
const scales = [
  { by: "5min", width: 5 * minute, longest: 6.5 * hour, name: "five minutes", label: { timeStyle: "short" } },
  { by: "hour", width: hour, longest: 3 * day, name: "hour", label: { weekday: "short", hour: "numeric", minute: "2-digit" } },
  { by: "day", width: day, longest: 400 * day, name: "day of UTC", label: { month: "short", day: "numeric", timeZone: "UTC" } },
];

/**
 * @param {View} view
 * @param {string} [user]
 */
export function traffic(view, user) {
  return live(async () => {
    const range = view.range(), from = Date.parse(range.from), to = range.to ? Date.parse(range.to) : Date.now();
    const scale = scales.find((s) => to - from <= s.longest);
    if (!scale) throw new Error("the chart shows up to 400 days: choose a shorter time.");
    const usage = await get("/usage", { ...range, by: scale.by, user });
    const first = Math.floor(from / scale.width);
    const buckets = Array.from({ length: Math.ceil(to / scale.width) - first }, (_, i) => ({ at: (first + i) * scale.width, bytes_in: 0, bytes_out: 0 }));
    for (const row of usage.rows) {
      const bucket = buckets[Math.floor(Date.parse(row.period) / scale.width) - first] ?? buckets[buckets.length - 1];
      bucket.bytes_in += row.bytes_in;
      bucket.bytes_out += row.bytes_out;
    }
    return { scale, buckets, unattributed: sum(usage.unattributed, both), gaps: usage.gaps };
  }, ({ scale, buckets, unattributed, gaps }) => [
    h("dl", { class: "totals" },
      total("Received", sum(buckets, (b) => b.bytes_in), "in"), total("Sent", sum(buckets, (b) => b.bytes_out), "out"),
      !user && view.token.role !== "customer" && total("Unattributed", unattributed, "")),
    buckets.some(both) ? plot(buckets, scale) : empty("No traffic was counted in this time. It shows here within a reading of when it flows."),
    gaps.length > 0 && notice(badge(gaps.length > 1 ? `${gaps.length} gaps` : "gap", "warn"),
      ` ${gaps[0].meter} may have missed traffic from ${moment(gaps[0].from)} to ${moment(gaps[0].to)}: ${gaps[0].reason}.`),
  ]);
}

/**
 * @param {string} name
 * @param {number} n
 * @param {string} tone
 */
const total = (name, n, tone) => h("div", {}, h("dt", {}, tone && h("i", { class: `swatch ${tone}` }), name), h("dd", {}, bytes(n)));

/**
 * Returns the marks of an axis that reaches a value, highest first.
 * @param {number} most
 */
function marks(most) {
  const power = 10 ** Math.floor(Math.log10(Math.max(most, 4) / 4));
  const step = power * ([1, 2, 2.5, 5].find((n) => 4 * n * power >= most) ?? 10), steps = Math.ceil(most / step);
  return Array.from({ length: steps + 1 }, (_, i) => (steps - i) * step);
}

/**
 * @param {(Counts & {at: number})[]} buckets
 * @param {typeof scales[0]} scale
 */
function plot(buckets, scale) {
  const axis = marks(Math.max(...buckets.map(both))), label = new Intl.DateTimeFormat(undefined, scale.label);
  const caption = `Bytes in each ${scale.name}`, readout = h("figcaption", { "aria-live": "polite" }, caption);
  // Labels go at round times.
  const every = [1, 2, 3, 6, 12, 24].find((n) => buckets.length <= 8 * n) ?? 60, number = (/** @type {number} */ at) => at / scale.width / every;
  let chosen = -1;

  /** @param {number} i */
  function choose(i) {
    columns.forEach((column, n) => column.classList.toggle("chosen", n === i));
    const b = buckets[(chosen = i)];
    readout.textContent = b ? `${label.format(b.at)}: ${bytes(b.bytes_in)} received, ${bytes(b.bytes_out)} sent` : caption;
  }

  /**
   * @param {number} n
   * @param {string} tone
   */
  function part(n, tone) {
    const element = h("i", { class: tone });
    element.style.height = `${(100 * n) / axis[0]}%`;
    return n > 0 && element;
  }

  const columns = buckets.map((b, i) => h("div", { pointerenter: () => choose(i) }, part(b.bytes_out, "out"), part(b.bytes_in, "in"),
    Number.isInteger(number(b.at)) && i < buckets.length - every / 3 && h("span", { class: number(b.at) % 3 !== 0 && "minor" }, label.format(b.at))));
  const bars = h("div", { class: "bars", tabindex: 0, role: "application", "aria-label": `${caption}. Arrow keys read each.`, pointerleave: () => choose(-1), blur: () => choose(-1) }, columns);
  bars.addEventListener("keydown", (event) => {
    const last = buckets.length - 1, next = { ArrowLeft: chosen < 0 ? last : chosen - 1, ArrowRight: chosen + 1, Home: 0, End: last }[event.key];
    if (next === undefined) return;
    event.preventDefault();
    choose(Math.max(0, Math.min(last, next)));
  });
  return h("figure", {}, h("div", { class: "plot" }, h("div", { class: "axis", "aria-hidden": "true" }, axis.map((n) => h("div", {}, h("span", {}, bytes(n))))), bars), readout);
}
