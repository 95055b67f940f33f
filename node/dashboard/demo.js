// The demo's buttons. In any other cluster the node has no routes for them, and they never show.

import * as api from "./api.js";
import { tellFailure } from "./dialogs.js";
import { button, find, setAvailable, setText } from "./dom.js";
import { withToken } from "./token.js";

const [hit, cut] = [find("hit"), find("cut")];

/** @type {Demo | null} */
let demo = null;
let here = "";
let isOrdering = false;

/** @param {Overview} overview */
export function showDemo(overview) {
  [demo, here] = [overview.demo, overview.node];
  [hit.hidden, cut.hidden] = [!demo, !demo];
  if (!demo) return;
  cut.classList.toggle("danger", demo.is_cut);
  setText(find("cut-label"), demo.is_cut ? "Mend the link" : "Cut the link");
  setAvailable(hit, !demo.hit);
  setText(find("hit-label"), demo.hit ? `Everyone wants ${demo.hit}` : "Start a sudden hit");
}

export function isDemo() {
  return demo !== null;
}

/**
 * A button that kills a process or, once it is dead, restarts it.
 * @param {string} name
 */
export function powerSwitch(name) {
  const isStopped = () => demo !== null && demo.stopped.includes(name);
  const element = button("power", () => order(`${isStopped() ? "restart" : "kill"}/${name}`));
  const update = () => {
    const verb = isStopped() ? "Restart" : "Kill";
    element.hidden = !demo;
    element.classList.toggle("primary", isStopped());
    element.setAttribute("aria-label", `${verb} ${name}`);
    setText(element, verb);
  };
  return { element, update };
}

/** @param {string} text */
async function order(text) {
  if (isOrdering) return;
  isOrdering = true;
  try {
    await withToken("The demo’s buttons need it. It is in the address that the demo printed.", (token) => {
      return api.orderDemo(token, text);
    });
  } catch (cause) {
    const isOwnDeath = text === `kill/${here}` && api.hasStatus(cause, api.NO_ANSWER);
    if (!isOwnDeath) tellFailure("The demo did not do that", cause);
  } finally {
    isOrdering = false;
  }
}

hit.addEventListener("click", () => {
  if (demo && !demo.hit) order("hit");
});
cut.addEventListener("click", () => order(demo && demo.is_cut ? "mend" : "cut"));
