import { get } from "../api.js";
import { traffic } from "../chart.js";
import { badge, bar, empty, h, href, mono, notice, table, userLink } from "../dom.js";
import { both, bytes, endpoint, moment } from "../format.js";
import { card, live, paged } from "../panel.js";
import { invoicesOfUser, quotaTable } from "./invoices.js";

/**
 * @template {Counts} T
 * @param {T[]} items
 * @returns {Column<T>[]}
 */
function trafficColumns(items) {
  const most = Math.max(...items.map(both));
  return [
    { title: "Share", cell: (c) => bar([c.bytes_in / most, "in"], [c.bytes_out / most, "out"]), minor: true },
    { title: "Received", cell: (c) => bytes(c.bytes_in), numeric: true },
    { title: "Sent", cell: (c) => bytes(c.bytes_out), numeric: true },
  ];
}

/**
 * @param {User[]} users
 * @param {boolean} addresses
 */
export function userTable(users, addresses) {
  /** @type {Column<User>[]} */
  const columns = [{ title: "User", cell: (u) => userLink(u.user) }, { title: "Holds", cell: (u) => mono(u.addresses.join(" ")), minor: true }];
  return users.length ? table(users, [...columns.slice(0, addresses ? 2 : 1), ...trafficColumns(users)]) : empty("Nobody has had traffic in this time. Users show here once they log in.");
}

/** @param {View} view */
export function users(view) {
  const match = view.query.get("match") ?? "", place = h("div");
  const input = h("input", { type: "search", value: match, placeholder: "Filter", "aria-label": "Filter users" });
  const show = () => place.replaceChildren(paged(50, (page) => get("/users", { ...view.range(), ...page, match: input.value.trim() }), (found) =>
    found.length || !input.value ? userTable(found, view.token.role !== "customer") : empty(["Nobody with traffic in this time matches. Open the page of ", userLink(input.value.trim()), "."])));
  let timer = 0;
  input.addEventListener("input", () => {
    history.replaceState(null, "", href("users", { match: input.value }));
    clearTimeout(timer);
    timer = setTimeout(show, 200);
  });
  show();
  return card("By traffic", place, input);
}

/** @param {View} view */
export function user(view) {
  const name = view.query.get("name");
  if (!name) return empty("Choose a user.");
  const classes = card("Usage by class", live(() => get("/usage", { ...view.range(), user: name, by: "class" }), ({ rows }) =>
    rows.length ? table(rows, [{ title: "Class", cell: (row) => row.class }, ...trafficColumns(rows)]) : empty("No traffic in this time.")));
  if (view.token.role === "customer") return [card("Traffic", traffic(view, name)), classes];
  return [
    card("Traffic", traffic(view, name)),
    h("div", { class: "columns" }, classes, card("Quotas", live(() => get("/statement", { user: name }), ({ quotas, restriction }) => [
      restriction && notice(badge(restriction.action, restriction.action === "warn" ? "warn" : "bad"), " ", restriction.reason),
      quotaTable(quotas),
    ]))),
    card("Addresses", addresses(view, name)),
    h("div", { class: "columns" }, card("Flows", flows(view, name)), card("Invoices", invoicesOfUser(name))),
  ];
}

/**
 * @param {View} view
 * @param {string} user
 */
function addresses(view, user) {
  /** @param {Lease} lease */
  function during(lease) {
    const range = view.range(), from = Date.parse(range.from), to = range.to ? Date.parse(range.to) : Date.now();
    const at = (/** @type {number} */ time) => Math.max(0, Math.min(1, (time - from) / (to - from)));
    const start = Math.min(0.99, at(Date.parse(lease.start)));
    return bar([start, ""], [Math.max(0.01, at(lease.end ? Date.parse(lease.end) : to) - start), "in"]);
  }
  return paged(10, (page) => get("/history", { ...view.range(), ...page, user }), (leases) => !leases.length ? empty("No address was held in this time.") : table(leases, [
    { title: "Address", cell: (l) => [mono(l.address), l.static && [" ", badge("static")]] },
    { title: "Host", cell: (l) => l.host },
    { title: "When", cell: during, minor: true },
    { title: "From", cell: (l) => moment(l.start) },
    { title: "To", cell: (l) => moment(l.end) || badge("held", "good") },
  ]));
}

/**
 * @param {View} view
 * @param {string} user
 */
function flows(view, user) {
  const protocols = new Map([[1, "icmp"], [6, "tcp"], [17, "udp"], [58, "icmpv6"]]);
  return paged(10, (page) => get("/flows", { ...view.range(), ...page, user }), (found) => !found.length ? empty("No connection is on record. For all of them, set this in [gateway]:", "flows = true") : table(found, [
    { title: "Began", cell: (f) => moment(f.start) },
    { title: "Connection", cell: (f) => mono(`${protocols.get(f.protocol) ?? f.protocol} ${f.remote ? "to " + endpoint(f.remote, f.remote_port) : "from " + endpoint(f.address, f.port)}`) },
    { title: "Bytes", cell: (f) => (both(f) ? bytes(both(f)) : "–"), numeric: true, minor: true },
  ]));
}
