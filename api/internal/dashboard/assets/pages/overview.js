import { get } from "../api.js";
import { traffic } from "../chart.js";
import { badge, empty, h, href, table } from "../dom.js";
import { ago, count, moment } from "../format.js";
import { card, live } from "../panel.js";
import { quotaTable } from "./invoices.js";
import { fullness, noPool } from "./pools.js";
import { userTable } from "./users.js";

const shown = 8;

/** @param {View} view */
export function overview(view) {
  /** @param {string} page */
  const more = (page) => h("a", { href: href(page) }, `All ${page}`);
  const top = card("Top users", live(() => get("/users", { ...view.range(), limit: 10 }), (users) => userTable(users, false)), more("users"));
  const beside = view.token.role === "customer" ? card("Quotas", live(() => get("/quotas"), quotaTable)) : [
    card("Pools", live(() => get("/pools"), fullest), more("pools")),
    card("Hosts and meters", live(() => Promise.all([get("/hosts", { limit: 100_000 }), get("/meters", { limit: 100_000 })]), fleet)),
  ];
  return [card("Traffic", traffic(view)), h("div", { class: "columns" }, top, h("div", {}, beside))];
}

/** @param {Pool[]} pools */
function fullest(pools) {
  const share = (/** @type {Pool} */ p) => p.held / p.size || 0;
  return !pools.length ? noPool() : table([...pools].sort((a, b) => share(b) - share(a)).slice(0, shown), [{ title: "Pool", cell: (p) => p.name }, ...fullness]);
}

/** @param {[Host[], Meter[]]} fleet */
function fleet([hosts, meters]) {
  const all = [
    ...hosts.map((host) => ({ name: host.name, kind: host.roles.join(", "), state: host.state, heard: host.heard })),
    ...meters.map((meter) => ({ name: meter.name, kind: "meter", state: meter.silent ? "silent" : "ok", heard: meter.through })),
  ].sort((a, b) => Number(a.state === "ok") - Number(b.state === "ok"));
  const troubled = all.filter((each) => each.state !== "ok").length, rows = all.slice(0, Math.max(shown, troubled));
  return !all.length ? empty("No host has been heard from yet.", "multiip host token") : [
    table(rows, [
      { title: "Name", cell: (each) => each.name },
      { title: "Role", cell: (each) => each.kind },
      { title: "State", cell: (each) => badge(each.state, each.state === "ok" ? "good" : "bad") },
      { title: "Last heard", cell: (each) => (each.heard ? h("span", { title: moment(each.heard) }, ago(each.heard)) : "never") },
    ]),
    all.length > rows.length && h("footer", {}, h("span", {}, `${count(all.length - rows.length)} more are well.`)),
  ];
}
