// Panels load their own data, and keep it fresh while they are on the page.

import { h, nodes } from "./dom.js";
import { count, sentence } from "./format.js";

const leastPause = 5000;
// A panel that is slow to load asks less often, so that an open page takes a small share of the controller.
const pausePerLoad = 15;
const focusable = "a, button, [tabindex]";

/** Has every panel load again now. */
export const refresh = () => document.querySelectorAll(".live").forEach((element) => element.dispatchEvent(new Event("refresh")));

/**
 * @template T
 * @param {() => Promise<T>} load
 * @param {(data: T) => Child} draw
 */
export function live(load, draw) {
  const content = h("div", {}, h("div", { class: "loading" }));
  const failure = h("p", { class: "failure", role: "status" });
  const element = h("div", { class: "live", "aria-busy": "true", refresh: () => update() }, content, failure);
  let shown = "", timer = 0, turn = 0;

  /** @param {T} data */
  function show(data) {
    const text = JSON.stringify(data);
    if (text === shown) return;
    const focus = [...content.querySelectorAll(focusable)].findIndex((e) => e === document.activeElement);
    content.replaceChildren(...nodes(draw(data)));
    shown = text;
    const again = [...content.querySelectorAll(focusable)].slice(0, focus + 1).pop();
    if (again instanceof HTMLElement) again.focus({ preventScroll: true });
  }

  async function update() {
    clearTimeout(timer);
    const mine = ++turn, began = Date.now();
    try {
      const data = await load();
      if (mine !== turn) return;
      show(data);
      failure.textContent = "";
    } catch (error) {
      if (mine !== turn) return;
      if (!shown) content.replaceChildren();
      failure.textContent = sentence(error) + (shown ? " What is shown may be out of date." : "");
    }
    element.removeAttribute("aria-busy");
    timer = setTimeout(tick, Math.max(leastPause, pausePerLoad * (Date.now() - began)));
  }

  // A hidden page is refreshed when it comes back. Text that is being selected stays.
  function tick() {
    if (!element.isConnected || document.hidden) return;
    if (getSelection()?.type === "Range") timer = setTimeout(tick, leastPause);
    else update();
  }

  update();
  return element;
}

/**
 * @param {string} title
 * @param {Child} content
 * @param {Child} [tools]
 */
export const card = (title, content, tools) => h("section", { class: "card", "aria-label": title }, h("header", {}, h("h2", {}, title), tools), content);

/**
 * A live list in pages.
 * @template T
 * @param {number} size
 * @param {(page: {limit: number, offset: number}) => Promise<T[]>} load
 * @param {(items: T[]) => Child} draw
 */
export function paged(size, load, draw) {
  let offset = 0;
  /**
   * @param {string} label
   * @param {number} by
   * @param {boolean} possible
   */
  const turner = (label, by, possible) => h("button", { "aria-disabled": String(!possible), click() {
    if (!possible) return;
    offset = Math.max(0, offset + by);
    element.dispatchEvent(new Event("refresh"));
  } }, label);
  const element = live(async () => ({ first: offset, items: await load({ limit: size + 1, offset }) }), ({ first, items }) => [
    draw(items.slice(0, size)),
    (first > 0 || items.length > size) && h("footer", {},
      h("span", {}, `${count(first + 1)} to ${count(first + Math.min(size, items.length))}`),
      turner("Previous", -size, first > 0), turner("Next", size, items.length > size)),
  ]);
  return element;
}
