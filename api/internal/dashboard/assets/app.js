// The frame around the pages: signing in, finding the way, search, time and theme.

import { get, hasSignedIn, signIn, signOut } from "./api.js";
import { ask, empty, field, form, h, href, mono, nodes } from "./dom.js";
import { localInput, moment, sentence } from "./format.js";
import { refresh } from "./panel.js";
import { invoice, invoices } from "./pages/invoices.js";
import { audit, violations } from "./pages/logs.js";
import { overview } from "./pages/overview.js";
import { pools } from "./pages/pools.js";
import { user, users } from "./pages/users.js";
import { parseAddress, whois } from "./pages/whois.js";

/** @type {Record<string, {title: string, draw(view: View): Child, timed?: boolean, customers?: boolean, under?: string}>} */
const pages = {
  overview: { title: "Overview", draw: overview, timed: true, customers: true },
  users: { title: "Users", draw: users, timed: true, customers: true },
  user: { title: "User", draw: user, timed: true, customers: true, under: "users" },
  pools: { title: "Pools", draw: pools },
  whois: { title: "Whois", draw: whois },
  violations: { title: "Violations", draw: violations, timed: true },
  invoices: { title: "Invoices", draw: invoices, customers: true },
  invoice: { title: "Invoice", draw: invoice, customers: true, under: "invoices" },
  audit: { title: "Audit", draw: audit, timed: true },
};

/**
 * In hours.
 * @type {Record<string, number>}
 */
const ranges = { "1h": 1, "6h": 6, "24h": 24, "7d": 7 * 24, "30d": 30 * 24 };

/** @type {Token | undefined} */
let token;

const brand = () => h("span", { class: "brand" }, h("img", { src: "/assets/icon.svg", alt: "" }), "multiip");

async function start() {
  try {
    token = hasSignedIn() ? await get("/caller") : undefined;
    draw();
  } catch (error) {
    drawSignIn(sentence(error));
  }
}

/** @param {string} [why] */
function drawSignIn(why) {
  document.title = "Sign in · multiip";
  document.body.replaceChildren(h("main", { class: "card sign-in" }, h("h1", {}, brand()), why && h("p", { class: "failure" }, why),
    form(field("Token", { name: "token", type: "password", autocomplete: "current-password", required: true }), "Sign in", (value) => signIn(value("token")).then(start)),
    h("p", { class: "hint" }, "Root on the controller makes one with ", mono("multiip token add NAME --role admin"))));
  document.querySelector("input")?.focus();
}

function draw() {
  if (!token) return drawSignIn();
  const [path, search] = location.hash.slice(2).split("?"), query = new URLSearchParams(search), customer = token.role === "customer";
  const open = Object.entries(pages).filter(([, p]) => p.customers || !customer);
  const [name, page] = open.find(([key]) => key === (path || "overview")) ?? ["", { title: "Not found", draw: () => empty("There is no such page for this token.") }];
  const from = query.get("from"), to = query.get("to"), dated = from && to && Date.parse(from) < Date.parse(to) ? { from, to } : undefined;
  const chosen = Object.keys(ranges).find((key) => key === query.get("range")) ?? "6h";
  const range = () => dated ?? { from: new Date(Date.now() - ranges[chosen] * 3_600_000).toISOString() };
  const title = (page.under && (query.get("name") ?? query.get("account"))) || page.title;
  const main = h("main", { tabindex: -1 },
    h("header", {}, h("h1", {}, title), page.timed && timePicker(name, query, dated, chosen, range)), page.draw({ query, token, range }));
  document.title = `${title} · multiip`;
  document.body.replaceChildren(...nodes([
    h("header", { class: "top" }, h("a", { href: href("overview") }, brand()),
      h("nav", { "aria-label": "Pages" }, open.filter(([, p]) => !p.under).map(([key, p]) =>
        h("a", { href: href(key), "aria-current": key === (page.under ?? name) && "page" }, p.title))),
      searchBox(customer),
      h("button", { click: flipTheme, "aria-label": "Switch between light and dark", title: "Light or dark" }, "◐"),
      h("button", { click: () => signOut().then(start, (error) => alert(sentence(error))), title: `${token.name} (${token.customer ?? token.role})` }, "Sign out")),
    main,
  ]));
  main.focus({ preventScroll: true });
}

/**
 * @param {string} page
 * @param {URLSearchParams} query
 * @param {ReturnType<View["range"]> | undefined} dated
 * @param {string} chosen
 * @param {View["range"]} range
 */
function timePicker(page, query, dated, chosen, range) {
  const link = (/** @type {Query} */ time) => href(page, { ...Object.fromEntries(query), range: "", from: "", to: "", ...time });
  const byDates = () => ask("Choose a time", [
    field("From", { name: "from", type: "datetime-local", required: true, value: localInput(new Date(range().from)) }),
    field("To", { name: "to", type: "datetime-local", required: true, value: localInput(new Date(range().to ?? Date.now())) }),
  ], "Show", async (value) => {
    if (value("from") >= value("to")) throw new Error("the start must be before the end.");
    location.hash = link({ from: new Date(value("from")).toISOString(), to: new Date(value("to")).toISOString() });
  });
  return h("nav", { class: "segments", "aria-label": "Time" },
    Object.keys(ranges).map((key) => h("a", { href: link({ range: key }), "aria-current": !dated && key === chosen && "true" }, key)),
    h("button", { click: byDates, "aria-current": dated && "true" }, dated ? `${moment(dated.from)} to ${moment(dated.to)}` : "Dates…"));
}

/** @param {boolean} customer */
function searchBox(customer) {
  const what = customer ? "Find a user" : "Find a user or address";
  const input = h("input", { type: "search", id: "search", placeholder: `${what}  /`, "aria-label": what, "aria-keyshortcuts": "/" });
  return h("form", { role: "search", submit(event) {
    event.preventDefault();
    const text = input.value.trim();
    location.hash = !customer && parseAddress(text) ? href("whois", { address: text }) : href("users", { match: text });
  } }, input);
}

function flipTheme() {
  const dark = (document.documentElement.dataset.theme || (matchMedia("(prefers-color-scheme: dark)").matches && "dark")) === "dark";
  localStorage.setItem("multiip.theme", (document.documentElement.dataset.theme = dark ? "light" : "dark"));
}

document.documentElement.dataset.theme = localStorage.getItem("multiip.theme") ?? "";
addEventListener("hashchange", () => {
  draw();
  scrollTo(0, 0);
});
addEventListener("signedout", () => {
  if (token) drawSignIn("The sign-in has ended.");
  token = undefined;
});
addEventListener("keydown", (event) => {
  if (event.key !== "/" || event.target instanceof HTMLInputElement) return;
  event.preventDefault();
  document.getElementById("search")?.focus();
});
document.addEventListener("visibilitychange", () => document.hidden || refresh());
start();
