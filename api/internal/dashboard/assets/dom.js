// The parts that pages are made of. Text only ever becomes text nodes.

import { encode } from "./api.js";
import { sentence } from "./format.js";

/**
 * @param {Child} child
 * @returns {(Node | string)[]}
 */
export const nodes = (child) => (Array.isArray(child) ? child.flatMap(nodes) : child ? [child] : []);

/**
 * @template {keyof HTMLElementTagNameMap} T
 * @param {T} tag
 * @param {Attributes} attributes A function listens for the event of that name.
 * @param {Child[]} children
 */
export function h(tag, attributes = {}, ...children) {
  const element = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") element.addEventListener(name, value);
    else if (value !== false && value !== undefined) element.setAttribute(name, value === true ? "" : String(value));
  }
  element.append(...nodes(children));
  return element;
}

/**
 * The address of a page, with the time that is chosen now.
 * @param {string} page
 * @param {Query} [query]
 */
export function href(page, query = {}) {
  const now = new URLSearchParams(location.hash.split("?")[1]);
  return `#/${page}` + encode({ ...Object.fromEntries([...now].filter(([key]) => ["range", "from", "to"].includes(key))), ...query });
}

/** @param {string} name */
export const userLink = (name) => name && h("a", { href: href("user", { name }) }, name);

/** @param {string} text */
export const mono = (text) => h("code", {}, text);

/**
 * @param {string} text
 * @param {"good" | "warn" | "bad" | ""} [tone]
 */
export const badge = (text, tone = "") => h("span", { class: `badge ${tone}` }, text);

/**
 * @param {Child} text
 * @param {string} [command]
 */
export const empty = (text, command) => h("div", { class: "empty" }, h("p", {}, text), command && mono(command));

/** @param {Child[]} text */
export const notice = (...text) => h("p", { class: "notice" }, text);

/**
 * A bar of shares from 0 to 1, each with its class.
 * @param {[number, string][]} parts
 */
export function bar(...parts) {
  return h("span", { class: "bar", "aria-hidden": "true" }, parts.map(([share, tone]) => {
    const part = h("i", { class: tone });
    part.style.width = `${Math.min(share || 0, 1) * 100}%`;
    return part;
  }));
}

/**
 * Minor columns are left out on a phone.
 * @template T
 * @param {T[]} items
 * @param {Column<T>[]} columns
 */
export function table(items, columns) {
  const kind = (/** @type {Column<T>} */ c) => `${c.numeric ? "numeric" : ""} ${c.minor ? "minor" : ""}`;
  return h("div", { class: "scroll" }, h("table", {},
    h("thead", {}, h("tr", {}, columns.map((c) => h("th", { scope: "col", class: kind(c) }, c.title)))),
    h("tbody", {}, items.map((item) => h("tr", {}, columns.map((c) => h("td", { class: kind(c) }, c.cell(item))))))));
}

/**
 * @param {string} label
 * @param {Attributes} input
 */
export const field = (label, input) => h("label", { class: input.type === "checkbox" && "check" }, h("span", {}, label), h("input", { autocomplete: "off", ...input }));

/**
 * A form that shows why its action has failed.
 * @param {Child} fields
 * @param {string} verb
 * @param {(value: (name: string) => string) => Promise<unknown>} action
 * @param {Child} [beside]
 */
export function form(fields, verb, action, beside) {
  const failure = h("p", { class: "failure", role: "alert" });
  const button = h("button", { class: "primary" }, verb);
  const element = h("form", {}, fields, h("div", { class: "actions" }, button, beside), failure);
  element.addEventListener("submit", async (event) => {
    event.preventDefault();
    const data = new FormData(element);
    failure.textContent = "";
    await action((name) => String(data.get(name) ?? "").trim()).catch((error) => (failure.textContent = sentence(error)));
  });
  return element;
}

/**
 * A form in a dialog.
 * @param {string} title
 * @param {Child} fields
 * @param {string} verb
 * @param {Parameters<typeof form>[2]} action
 */
export function ask(title, fields, verb, action) {
  const dialog = h("dialog", { "aria-label": title }, h("h2", {}, title));
  dialog.addEventListener("close", () => dialog.remove());
  const cancel = h("button", { type: "button", click: () => dialog.close() }, "Cancel");
  dialog.append(form(fields, verb, (value) => action(value).then(() => dialog.close()), cancel));
  document.body.append(dialog);
  dialog.showModal();
}
