import { get } from "../api.js";
import { badge, empty, field, form, h, href, mono, notice, table, userLink } from "../dom.js";
import { moment } from "../format.js";
import { card, live } from "../panel.js";

/**
 * Splits what looks like ADDRESS or ADDRESS:PORT.
 * @param {string} text
 */
export function parseAddress(text) {
  const parts = /^(\d+\.\d+\.\d+\.\d+)(?::(\d+))?$/.exec(text) ?? /^\[([\da-f:.]+)\](?::(\d+))?$/i.exec(text) ?? /^([\da-f]*:[\da-f]*:[\da-f:.]*)$/i.exec(text);
  return parts && { address: parts[1], port: parts[2] };
}

/**
 * Takes only times that start with the year, since the rest are read differently in different places.
 * @param {string} text
 */
function parseTime(text) {
  const time = /^\d{4}-\d\d-\d\d[ T]\d\d:\d\d/i.test(text) ? Date.parse(text.replace(" ", "T").replace(/ *(UTC|GMT)$/i, "Z").replaceAll(" ", "")) : NaN;
  if (Number.isNaN(time)) throw new Error("give the time as 2026-03-01 14:05:30, or with a zone as 2026-03-01T13:05:30Z.");
  return new Date(time).toISOString();
}

/** @param {View} view */
export function whois(view) {
  const address = view.query.get("address") ?? "", at = view.query.get("at") ?? "";
  const question = card("Who was behind an address?", form(h("div", { class: "row" },
    field("Address, with the port if users share it", { name: "address", required: true, value: address, placeholder: "198.51.100.2:40112" }),
    field(`Time (${Intl.DateTimeFormat().resolvedOptions().timeZone}, unless it has a zone)`, { name: "at", value: at, placeholder: "Now" }),
  ), "Look up", async (value) => {
    if (!parseAddress(value("address"))) throw new Error("give an address such as 10.77.0.5, 198.51.100.2:40112 or [2001:db8::1]:443.");
    location.hash = href("whois", { address: value("address"), at: value("at") && parseTime(value("at")) });
  }));
  const parsed = parseAddress(address);
  return [question, parsed && card(at ? `At ${moment(Date.parse(at) ? at : "")}` : "Now", live(() => get("/whois", { ...parsed, at }), answer))];
}

/** @param {Whois} result */
function answer({ holders, incomplete, needs_port }) {
  return [
    incomplete && notice(badge("incomplete", "warn"), " The log of connections has a gap at that time, so somebody may be missing."),
    holders.length > 1 && notice(badge("shared", "warn"), " Several users had that port at about that time."),
    !holders.length ? empty(needs_port ? "Users share this address. Ask again with the source port, as ADDRESS:PORT." : "Nobody is known to have held it then.") : table(holders, [
      { title: "User", cell: (l) => userLink(l.user) },
      { title: "Host", cell: (l) => l.host },
      { title: "Address", cell: (l) => mono(l.address) },
      { title: "From", cell: (l) => moment(l.start) },
      { title: "To", cell: (l) => moment(l.end) || badge("held", "good") },
      { title: "Known by", cell: (l) => l.via },
    ]),
  ];
}
