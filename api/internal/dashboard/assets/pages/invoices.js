import { download, get } from "../api.js";
import { badge, bar, empty, h, href, table, userLink } from "../dom.js";
import { both, bytes, count, sentence } from "../format.js";
import { card, live, paged } from "../panel.js";

/** @param {Quota[]} quotas */
export function quotaTable(quotas) {
  const tone = (/** @type {Quota} */ q) => (q.state === "ok" ? "good" : q.state.startsWith("warn") ? "warn" : "bad");
  // A user's statement does not say what their customer has used.
  const known = (/** @type {Quota} */ q) => q.used > 0 || q.account.startsWith("user:");
  return !quotas.length ? empty("No quota applies.") : table(quotas, [
    { title: "Quota", cell: (q) => (q.account.startsWith("customer:") ? `${q.name} of ${q.account.slice(9)}` : q.name) },
    { title: "Used", cell: (q) => q.limit > 0 && known(q) && bar([q.used / q.limit, tone(q) === "good" ? "in" : tone(q)]), minor: true },
    { title: "Limit", cell: (q) => (q.name === "prepaid" ? q.balance && `${q.balance} ${q.currency} left` : `${known(q) ? bytes(q.used) + " of " : ""}${bytes(q.limit)}`), numeric: true },
    { title: "State", cell: (q) => badge(q.state, tone(q)) },
  ]);
}

/** @param {Invoice} i */
const states = (i) => [badge(i.number ?? "draft", i.number ? "good" : ""), ...Object.entries({ estimated: i.estimated, incomplete: i.incomplete, unpriced: i.unpriced }).map(([name, is]) => is && badge(name, "warn"))];

/**
 * @param {Invoice[]} found
 * @param {"account" | "period"} by
 */
const invoiceTable = (found, by) => table(found, [
  { title: by === "account" ? "Account" : "Month", cell: (i) => h("a", { href: href("invoice", { account: i.account, period: i.period }) }, by === "account" ? i.account : `${i.period}, ${i.account}`) },
  { title: "State", cell: states, minor: true },
  { title: "Total", cell: (i) => `${i.total} ${i.currency}`, numeric: true },
]);

const noTariff = () => empty("There is no tariff, so nothing is priced.", "multiip tariff add standard.toml");

/**
 * Newest first.
 * @param {Book} book
 */
function months(book) {
  const [year, month] = book.current.period.split("-").map(Number);
  const recent = [1, 2, 3].map((back) => new Date(Date.UTC(year, month - back)).toISOString().slice(0, 7));
  return [...new Set([...recent, ...book.closed.map((p) => p.period)])].sort().reverse();
}

/**
 * @param {string} period
 * @param {string} [account]
 */
const downloads = (period, account) => ["html", "csv"].map((kind) =>
  h("button", { click: () => download(`/invoices.${kind}`, { period, account }, `invoices-${period}.${kind}`).catch((error) => alert(sentence(error))) }, `Save as ${kind.toUpperCase()}`));

/** @param {View} view */
export function invoices(view) {
  return live(() => get("/book"), (book) => {
    if (!book.currency) return card("This month", noTariff());
    const period = view.query.get("period") ?? book.current.period;
    const select = h("select", { "aria-label": "Month" }, months(book).map((name) => h("option", { selected: name === period }, name)));
    select.addEventListener("change", () => (location.hash = href("invoices", { period: select.value })));
    // Pricing a month is the slow part, so it is done once for all pages and filters.
    /** @type {Promise<Invoice[]> | undefined} */
    let priced, due = 0;
    function all() {
      if (priced && Date.now() < due) return priced;
      const began = Date.now();
      due = Infinity;
      return (priced = get("/invoices", { period, limit: 100_000 }).finally(() => (due = Date.now() + 30 * (Date.now() - began))));
    }
    const filter = h("input", { type: "search", placeholder: "Filter", "aria-label": "Filter accounts" }), place = h("div");
    const show = () => place.replaceChildren(paged(50,
      async ({ offset, limit }) => (await all()).filter((i) => i.account.toLowerCase().includes(filter.value.toLowerCase())).slice(offset, offset + limit),
      (found) => (found.length ? invoiceTable(found, "account") : empty("No invoice is found for this month."))));
    filter.addEventListener("input", show);
    show();
    return card(period, place, h("div", { class: "actions" }, filter, select, downloads(period)));
  });
}

/**
 * The last three months of each account that has paid for a user.
 * @param {string} user
 */
export function invoicesOfUser(user) {
  return live(async () => {
    const [book, memberships] = await Promise.all([get("/book"), get("/memberships", { user })]);
    if (!book.currency) return null;
    const accounts = [...new Set([`user:${user}`, ...memberships.map((m) => `customer:${m.customer}`)])];
    const found = await Promise.all(months(book).slice(0, 3).flatMap((period) => accounts.map((account) => get("/invoices", { period, account }))));
    return found.flat().filter((i) => i.account === accounts[0] || i.users.some((u) => u.user === user)).map((i) => ({ ...i, lines: [], users: [] }));
  }, (found) => (!found ? noTariff() : found.length ? invoiceTable(found, "period") : empty("Nothing was charged in the last three months.")));
}

/** @param {View} view */
export function invoice(view) {
  const period = view.query.get("period") ?? "", account = view.query.get("account") ?? "", shown = 100;
  return live(() => get("/invoices", { period, account, limit: 1 }), ([i]) => !i ? empty("There is no such invoice.") : [
    card(i.period, [
      h("dl", { class: "totals" }, h("div", {}, h("dt", {}, "Total ", states(i)), h("dd", {}, `${i.total} ${i.currency}`))),
      table(i.lines, [
        { title: "Charge", cell: (l) => l.charge + (l.tier ? `, ${l.tier === "included" ? "" : "tier "}${l.tier}` : "") + (l.adjusts ? ` (adjusts ${l.adjusts})` : "") },
        { title: "Quantity", cell: (l) => `${l.quantity} ${l.unit}`, numeric: true },
        { title: "Price", cell: (l) => l.price, numeric: true, minor: true },
        { title: "Amount", cell: (l) => l.amount, numeric: true },
      ]),
    ], h("div", { class: "actions" }, downloads(i.period, account))),
    card(i.users.length > shown ? `The top ${shown} of ${count(i.users.length)} users` : "Users", table([...i.users].sort((a, b) => both(b) - both(a)).slice(0, shown), [
      { title: "User", cell: (u) => userLink(u.user) },
      { title: "Received", cell: (u) => bytes(u.bytes_in), numeric: true },
      { title: "Sent", cell: (u) => bytes(u.bytes_out), numeric: true },
    ])),
  ]);
}
