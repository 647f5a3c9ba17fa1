import { get, send } from "../api.js";
import { ask, badge, bar, empty, field, h, mono, table, userLink } from "../dom.js";
import { count, moment } from "../format.js";
import { card, live, paged, refresh } from "../panel.js";

/** @type {Column<Pool>[]} */
export const fullness = [
  { title: "In use", cell(p) {
    const share = (p.held + p.resting) / p.size;
    return bar([p.held / p.size, share >= 0.9 ? "bad" : share >= 0.75 ? "warn" : "in"], [p.resting / p.size, "resting"]);
  } },
  { title: "Held", cell: (p) => (p.size > 1e9 ? count(p.held) : `${count(p.held)} of ${count(p.size)}`), numeric: true },
];

export const noPool = () => empty("There is no pool, so no login gets an address. An admin can add one with", "multiip pool add users 10.77.0.0/16 --nat");

/** @param {View} view */
export function pools(view) {
  const admin = view.token.role === "admin";
  /**
   * @param {string} label
   * @param {() => void} click
   * @param {string} [of]
   */
  const button = (label, click, of) => admin && h("button", { click, "aria-label": of && `${label} ${of}` }, label);
  return [
    card("In the order that logins try them", live(() => get("/pools"), (all) => !all.length ? noPool() : table(all, [
      { title: "Pool", cell: (p) => [p.name, " ", p.nat && badge("NAT"), p.static && badge("static"), p.dhcp && badge("DHCP"), p.draining && badge("draining", "warn")] },
      { title: "Prefix", cell: (p) => mono(p.cidr), minor: true },
      ...fullness.map((column, i) => ({ ...column, minor: i === 0 })),
      { title: "Resting", cell: (p) => count(p.resting), numeric: true, minor: true },
      { title: "", cell: (p) => button(p.draining ? "Resume" : "Drain", () => drain(p), p.name), numeric: true },
    ])), button("Add a pool", create)),
    card("Leases", paged(25, (page) => get("/leases", page), (leases) => !leases.length ? empty("No lease is held. One is made at each user's login.") : table(leases, [
      { title: "Address", cell: (l) => [mono(l.address), l.static && [" ", badge("static")]] },
      { title: "User", cell: (l) => userLink(l.user) },
      { title: "Host", cell: (l) => l.host },
      { title: "Pool", cell: (l) => l.pool, minor: true },
      { title: "Since", cell: (l) => moment(l.start), minor: true },
    ])), button("Reserve an address", reserve)),
  ];
}

function create() {
  ask("Add a pool", [
    field("Name", { name: "name", required: true, placeholder: "users" }),
    field("Prefix", { name: "cidr", required: true, placeholder: "10.77.0.0/16" }),
    field("Quarantine", { name: "quarantine", required: true, value: "5m" }),
    field("Translate at the gateway (NAT)", { name: "nat", type: "checkbox" }),
  ], "Add", (value) => send("POST", "/pools", { name: value("name"), cidr: value("cidr"), quarantine: value("quarantine"), nat: value("nat") !== "" }).then(refresh));
}

function reserve() {
  ask("Reserve an address", ["User", "Host", "Address"].map((label) => field(label, { name: label, required: true })), "Reserve", async (value) => {
    const reservations = [{ user: value("User"), host: value("Host").toLowerCase(), address: value("Address") }];
    /** @type {Reserved} */
    const result = await (await send("POST", "/leases", { reservations })).json();
    if (result.refusals?.length) throw new Error(result.refusals[0].reason);
    refresh();
  });
}

/** @param {Pool} pool */
function drain(pool) {
  const verb = pool.draining ? "Resume" : "Drain";
  ask(`${verb} ${pool.name}`, h("p", {}, pool.draining ? "Logins will draw from it again." : "No login will get a new address from it. Leases that are held stay."),
    verb, () => send("PATCH", `/pools/${encodeURIComponent(pool.name)}`, { draining: !pool.draining }).then(refresh));
}
