// Calls to the API. The cookie counts only together with a value that other sites, and other ports, cannot read.

const csrfKey = "multiip.csrf";

export class Refusal extends Error {
  /**
   * @param {string} message
   * @param {number} status
   */
  constructor(message, status) {
    super(message);
    this.status = status;
  }
}

/** @param {Query} query */
export function encode(query) {
  const given = Object.entries(query).filter(([, value]) => value !== undefined && value !== "");
  return given.length ? "?" + new URLSearchParams(given.map(([key, value]) => [key, String(value)])) : "";
}

/**
 * @param {string} method
 * @param {string} path
 * @param {object} [body]
 */
export async function send(method, path, body) {
  const headers = { "Content-Type": "application/json", "X-CSRF-Token": localStorage.getItem(csrfKey) ?? "" };
  const response = await fetch("/api/v1" + path, { method, headers, body: body && JSON.stringify(body) }).catch(() => {
    throw new Refusal("The controller cannot be reached.", 0);
  });
  if (response.ok) return response;
  if (response.status === 401 && path !== "/sign-in") {
    localStorage.removeItem(csrfKey);
    dispatchEvent(new Event("signedout"));
  }
  /** @type {{detail?: string}} */
  const problem = await response.json().catch(() => ({}));
  throw new Refusal(problem.detail ?? response.statusText, response.status);
}

/**
 * @template {keyof Replies} P
 * @param {P} path
 * @param {Query} [query]
 * @returns {Promise<Replies[P]>}
 */
export async function get(path, query = {}) {
  return (await send("GET", path + encode(query))).json();
}

/**
 * @param {string} path
 * @param {Query} query
 * @param {string} name
 */
export async function download(path, query, name) {
  const link = document.createElement("a");
  link.href = URL.createObjectURL(await (await send("GET", path + encode(query))).blob());
  link.download = name;
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
}

export const hasSignedIn = () => localStorage.getItem(csrfKey) !== null;

/** @param {string} token */
export async function signIn(token) {
  /** @type {{csrf: string}} */
  const reply = await (await send("POST", "/sign-in", { token })).json();
  localStorage.setItem(csrfKey, reply.csrf);
}

export async function signOut() {
  await send("DELETE", "/sign-in");
  localStorage.removeItem(csrfKey);
}
