// Asking the node, and what this browser keeps. Every address is relative, so the page works under any prefix.

/**
 * A browser may have its storage turned off, or full.
 * @param {string} key
 * @param {string} [value] Absent to read it.
 */
export function stored(key, value) {
  try {
    if (value !== undefined) localStorage.setItem(`matinee.watch.${key}`, value);
    return localStorage.getItem(`matinee.watch.${key}`) || "";
  } catch (error) {
    return value || "";
  }
}

let token = stored("token");

/** @param {string} text */
export function setToken(text) {
  token = stored("token", text.replace(/[^!-~]/g, ""));
}

/**
 * @param {string} route
 * @param {Record<string, string>} query
 * @returns {Promise<any>}
 */
export async function ask(route, query = {}) {
  const headers = token ? { Authorization: `Bearer ${token}` } : undefined;
  const response = await fetch(`${route}?${new URLSearchParams(query)}`, { headers });
  if (!response.ok) throw new Error(await response.text());
  return response.json();
}

/** @param {string} path From the node's top. */
export function address(path) {
  return `..${path}`;
}

/** @param {number} milliseconds */
export function pause(milliseconds) {
  return new Promise((resolve) => setTimeout(resolve, milliseconds));
}
