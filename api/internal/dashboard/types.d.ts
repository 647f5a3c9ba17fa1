// The parts of the API's replies that the pages read.

interface Counts { bytes_in: number; bytes_out: number }
interface UsageRow extends Counts { period: string; user: string; class?: string; reason?: string }
interface Gap { meter: string; from: string; to: string; reason: string }
interface Usage { rows: UsageRow[]; unattributed: UsageRow[]; gaps: Gap[] }
interface User extends Counts { user: string; addresses: string[] }
interface Token { name: string; role: "admin" | "read-only" | "customer"; customer?: string }
interface Pool { name: string; cidr: string; nat: boolean; draining?: boolean; static?: boolean; dhcp?: boolean; size: number; held: number; resting: number }
interface Lease { user: string; host: string; address: string; pool: string; static: boolean; start: string; end?: string | null }
interface Whois { holders: (Lease & { via: string })[]; incomplete: boolean; needs_port: boolean }
interface Host { name: string; roles: string[]; state: string; heard?: string; leases: number }
interface Meter { name: string; through: string; silent: boolean }
interface Flow extends Counts { protocol: number; address: string; port: number; remote?: string; remote_port?: number; start: string; open: boolean }
interface Violation { user: string; host: string; source: string; action: string; packets: number; last: string }
interface Quota { account: string; name: string; state: string; limit: number; used: number; until?: string; balance?: string; currency?: string }
interface Statement { customer?: string; cost: string; currency?: string; quotas: Quota[]; restriction?: { action: string; reason: string } }
interface Line { charge: string; tier?: string; adjusts?: string; quantity: string; unit: string; price: string; amount: string }
interface Invoice {
  number?: string; account: string; period: string; closed?: string; currency: string; total: string
  estimated: boolean; incomplete: boolean; unpriced?: boolean; lines: Line[]; users: (Counts & { user: string })[]
}
interface Book { currency: string; current: { period: string }; closed: { period: string }[] }
interface Membership { customer: string; from?: string; to?: string }
interface AuditEntry { time: string; actor: string; address: string; action: string; detail: string; status: number }
interface Reserved { refusals: { reason: string }[] | null }

/** What each route gives for GET. */
interface Replies {
  "/usage": Usage; "/whois": Whois; "/statement": Statement; "/book": Book; "/caller": Token
  "/users": User[]; "/pools": Pool[]; "/leases": Lease[]; "/history": Lease[]; "/hosts": Host[]; "/meters": Meter[]; "/flows": Flow[]
  "/violations": Violation[]; "/quotas": Quota[]; "/invoices": Invoice[]; "/memberships": Membership[]; "/audit": AuditEntry[]
}

type Query = Record<string, string | number | undefined>;
type Child = Node | string | false | null | undefined | Child[];
type Attributes = Record<string, string | number | boolean | undefined | ((event: Event) => void)>;

/** What a page is drawn from. */
interface View {
  query: URLSearchParams;
  token: Token;
  /** The chosen time, which moves with the clock unless it was given by dates. */
  range(): { from: string; to?: string };
}

interface Column<T> { title: string; cell(item: T): Child; numeric?: boolean; minor?: boolean }
