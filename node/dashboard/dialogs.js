// Asking before something is lost, and saying that something failed.

import { find, setText } from "./dom.js";
import { sentence } from "./format.js";

const dialog = find("question", HTMLDialogElement);
const [yes, no] = [find("question-yes"), find("question-no")];
/** The question that the next must wait for. */
let latest = Promise.resolve(false);

/**
 * Resolves to whether the user chose `action`. With no action, there is nothing to choose.
 * @param {string} heading
 * @param {string} text
 * @param {string} [action]
 */
export function ask(heading, text, action = "") {
  latest = latest.then(() => new Promise((resolve) => {
    setText(find("question-heading"), heading);
    setText(find("question-text"), text);
    setText(yes, action);
    setText(no, action ? "Cancel" : "Close");
    yes.hidden = !action;

    dialog.returnValue = "";
    dialog.addEventListener("close", () => resolve(dialog.returnValue === "yes"), { once: true });
    dialog.showModal();
  }));
  return latest;
}

/**
 * @param {string} heading
 * @param {unknown} cause
 */
export function tellFailure(heading, cause) {
  ask(heading, sentence(cause));
}

yes.addEventListener("click", () => dialog.close("yes"));
no.addEventListener("click", () => dialog.close());
