// The cluster's token: asked for when it is needed, and kept by this tab alone.

import * as api from "./api.js";
import { find, setText } from "./dom.js";
import { sentence } from "./format.js";

const KEY = "matinee-token";
const dialog = find("token-dialog", HTMLDialogElement);
const input = find("token", HTMLInputElement);
const toggle = find("token-button");

let token = "";
/** @type {Promise<boolean> | null} */
let asking = null;

/** Empty if there is none. */
export function currentToken() {
  return token;
}

/** @param {string} value */
export function setToken(value) {
  token = value;
  setText(toggle, token ? "Forget token" : "Enter token");
  try {
    if (token) sessionStorage.setItem(KEY, token);
    else sessionStorage.removeItem(KEY);
  } catch {
    // With storage blocked, it lasts until the page is reloaded.
  }
}

/**
 * Resolves to whether there is a token now.
 * @param {string} reason
 */
export function askForToken(reason) {
  asking = asking || new Promise((resolve) => {
    setText(find("token-reason"), reason);
    setText(find("token-error"), "");
    dialog.addEventListener("close", () => {
      [asking, input.value] = [null, ""];
      resolve(token !== "");
    }, { once: true });
    dialog.showModal();
  });
  return asking;
}

/**
 * Makes a change, with a new token if the cluster no longer takes the old. Null if none is given.
 * @template Outcome
 * @param {string} reason
 * @param {(token: string) => Promise<Outcome>} change
 * @returns {Promise<Outcome | null>}
 */
export async function withToken(reason, change) {
  while (token || await askForToken(reason)) {
    try {
      // A browser may see nothing but a broken connection if it is turned away in mid-upload.
      if (await api.mayWrite(token)) return await change(token);
      const reader = token;
      await askForToken(`${reason} The one that you gave is read-only.`);
      if (token === reader) break;
    } catch (cause) {
      if (!api.hasStatus(cause, 401)) throw cause;
      setToken("");
    }
  }
  return null;
}

async function submit() {
  const typed = input.value.trim();
  try {
    if (!/^[ -~]+$/.test(typed)) throw new Error("that cannot be a token, which is plain ASCII");
    await api.mayWrite(typed);
    setToken(typed);
    dialog.close();
  } catch (cause) {
    setText(find("token-error"), sentence(cause));
    input.select();
  }
}

/** The demo prints its address with `#token=`. A fragment is never sent, and this one is wiped at once. */
function takeFromFragment() {
  const [, given] = /^#token=([!-~]+)$/.exec(location.hash) || [];
  if (!given) return;
  setToken(given);
  history.replaceState(null, "", location.pathname);
}

function stored() {
  try {
    return sessionStorage.getItem(KEY) || "";
  } catch {
    return "";
  }
}

setToken(stored());
takeFromFragment();
addEventListener("hashchange", takeFromFragment);

toggle.addEventListener("click", () => {
  if (token) setToken("");
  else askForToken("Uploading and deleting need it.");
});
find("token-cancel").addEventListener("click", () => dialog.close());
find("token-form").addEventListener("submit", (event) => {
  event.preventDefault();
  submit();
});
