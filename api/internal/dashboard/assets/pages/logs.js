import { get } from "../api.js";
import { badge, empty, h, href, mono, table, userLink } from "../dom.js";
import { count, moment } from "../format.js";
import { card, paged } from "../panel.js";

/** @param {View} view */
export function violations(view) {
  return card("Packets with a wrong source address", paged(50, (page) => get("/violations", { ...view.range(), ...page }), (found) =>
    !found.length ? empty("Nobody has tried to send from an address that was not theirs in this time.") : table(found, [
      { title: "User", cell: (v) => userLink(v.user) },
      { title: "Host", cell: (v) => v.host, minor: true },
      { title: "Source", cell: (v) => (v.source ? h("a", { href: href("whois", { address: v.source, at: v.last }) }, mono(v.source)) : "(many)") },
      { title: "Action", cell: (v) => badge(v.action, v.action === "audit" ? "warn" : "") },
      { title: "Packets", cell: (v) => count(v.packets), numeric: true },
      { title: "Last", cell: (v) => moment(v.last), minor: true },
    ])));
}

/** @param {View} view */
export function audit(view) {
  return card("Who has changed what", paged(50, (page) => get("/audit", { ...view.range(), ...page }), (found) =>
    !found.length ? empty("Nothing was changed in this time.") : table(found, [
      { title: "When", cell: (a) => moment(a.time), numeric: true, minor: true },
      { title: "Who", cell: (a) => h("span", { title: a.address }, a.actor) },
      { title: "What", cell: (a) => [mono(a.action), h("div", { class: "detail", title: a.detail.slice(0, 2000) }, a.detail.slice(0, 200))] },
      { title: "Outcome", cell: (a) => (a.status === 200 ? badge("done", "good") : a.status ? badge(`failed (${a.status})`, "bad") : badge("not known", "warn")) },
    ])));
}
