// Requests to the node that served the page. Addresses are relative, and the token goes in a header alone.

const PATIENCE_MS = 8000;
/** The status of a request that got no answer. */
export const NO_ANSWER = 0;

export class RequestError extends Error {
  /**
   * @param {number} status
   * @param {string} message
   */
  constructor(status, message) {
    super(message.trim() || `the node answered with status ${status}`);
    this.status = status;
  }
}

/**
 * @param {unknown} cause
 * @param {number} status
 */
export function hasStatus(cause, status) {
  return cause instanceof RequestError && cause.status === status;
}

/**
 * @param {string} method
 * @param {string} path
 * @param {Record<string, string>} headers
 */
async function send(method, path, headers) {
  const patience = new AbortController();
  const timer = setTimeout(() => patience.abort(), PATIENCE_MS);
  try {
    const response = await fetch(path, { method, headers, cache: "no-store", signal: patience.signal });
    const text = await response.text();
    if (!response.ok) throw new RequestError(response.status, text);
    return { text, headers: response.headers };
  } catch (cause) {
    throw cause instanceof RequestError ? cause : new RequestError(NO_ANSWER, "the node does not answer");
  } finally {
    clearTimeout(timer);
  }
}

/**
 * @param {string} token
 * @returns {Record<string, string>}
 */
function bearer(token) {
  return token ? { Authorization: `Bearer ${token}` } : {};
}

/** @param {string} name */
function pathOf(name) {
  return `v/${name.split("/").map(encodeURIComponent).join("/")}`;
}

/**
 * @param {string} token
 * @param {string} route
 * @param {Record<string, string>} query
 */
async function read(token, route, query) {
  const { text } = await send("GET", `dashboard/${route}?${new URLSearchParams(query)}`, bearer(token));
  return JSON.parse(text);
}

/** @type {(token: string, afterMs: number) => Promise<Overview>} */
export const overview = (token, afterMs) => read(token, "overview", { after: String(afterMs) });

/** @type {(token: string, afterSequence: number) => Promise<ClusterEvent[]>} */
export const events = (token, afterSequence) => read(token, "events", { after: String(afterSequence) });

/** @type {(token: string, prefix: string, size: number, page: string, here?: boolean) => Promise<TitlePage>} */
export const titles = (token, prefix, size, page, here = false) => {
  return read(token, "titles", { prefix, size: String(size), page, here: String(here) });
};

/** @type {(token: string) => Promise<Pin[]>} */
export const pins = (token) => read(token, "pins", {});

/**
 * Asks by prefix, because a 404 would count as an error in the browser's console.
 * @param {string} token
 * @param {string} name
 */
export async function title(token, name) {
  return (await titles(token, name, 1, "")).titles.find((found) => found.name === name.normalize());
}

/**
 * An address at which one viewer can watch a title.
 * @param {string} token
 * @param {string} name
 */
export async function ticket(token, name) {
  const { path } = await read(token, "ticket", { name });
  return new URL(`.${path}`, location.href).href;
}

/**
 * Asks for one byte, since a video element shows neither headers nor the reason for a refusal. The ticket
 * makes this part of the same viewing. Returns `local`, `remote`, or null if the node did not say.
 * @param {string} address
 */
export async function routeOf(address) {
  return (await send("GET", address, { Range: "bytes=0-0" })).headers.get("Matinee-Route");
}

/**
 * Rejects a token that is not the cluster's.
 * @type {(token: string) => Promise<boolean>}
 */
export const mayWrite = (token) => read(token, "token", {});

/**
 * @param {string} token
 * @param {string} name
 */
export async function remove(token, name) {
  await send("DELETE", pathOf(name), bearer(token));
}

/**
 * @param {string} token
 * @param {string} order
 */
export async function orderDemo(token, order) {
  await send("POST", `dashboard/demo/${order}`, bearer(token));
}

/**
 * Uses XMLHttpRequest, as `fetch` tells nothing of an upload's progress.
 * @param {string} token
 * @param {File} file
 * @param {(sentBytes: number) => void} onProgress
 * @param {AbortSignal} signal
 * @returns {Promise<{warnings: string[]}>}
 */
export function put(token, file, onProgress, signal) {
  return new Promise((resolve, reject) => {
    const request = new XMLHttpRequest();
    request.open("PUT", pathOf(file.name));
    request.setRequestHeader("Authorization", bearer(token).Authorization);
    request.upload.addEventListener("progress", (progress) => onProgress(progress.loaded));
    request.addEventListener("loadend", () => {
      const { status, responseText } = request;
      if (status === 200 || status === 201) resolve(JSON.parse(responseText));
      else reject(new RequestError(status, status === NO_ANSWER ? "the upload broke off" : responseText));
    });
    signal.addEventListener("abort", () => request.abort());
    request.send(file);
  });
}
