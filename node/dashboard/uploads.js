// Uploads, chosen or dropped anywhere on the page. They go one at a time, each with a row of its own.

import * as api from "./api.js";
import { isDemo } from "./demo.js";
import { ask } from "./dialogs.js";
import { button, find, icon, make, setText } from "./dom.js";
import { percent, sentence, size } from "./format.js";
import { withToken } from "./token.js";

const REASON = "Uploading needs it.";
const [picker, overlay] = [find("files", HTMLInputElement), find("drop")];

let queue = Promise.resolve();
let unfinished = 0;

/** @param {string} name */
function addRow(name) {
  const cancelling = new AbortController();
  const [text, bar] = [make("span", "", "Waiting"), make("progress")];
  const dismiss = button("bare", () => {
    cancelling.abort();
    element.remove();
  }, icon("close"));
  const element = make("li", "", make("bdi", "", name), dismiss, bar, text);
  dismiss.setAttribute("aria-label", `Cancel the upload of ${name}`);
  bar.setAttribute("aria-label", `Upload of ${name}`);
  bar.value = 0;
  find("uploads").append(element);
  element.scrollIntoView({ block: "nearest" });

  /** @type {(sentBytes: number, allBytes: number) => void} */
  const progress = (sentBytes, allBytes) => {
    bar.value = allBytes ? sentBytes / allBytes : 1;
    setText(text, bar.value < 1 ? `${percent(bar.value)} of ${size(allBytes)}` : "Writing every copy to disk");
  };
  /** @type {(outcome: "stored" | "failed" | "skipped", message: string) => void} */
  const finish = (outcome, message) => {
    element.className = outcome;
    bar.remove();
    dismiss.setAttribute("aria-label", `Dismiss the note on ${name}`);
    text.setAttribute("role", "status");
    setText(text, message);
  };
  return { signal: cancelling.signal, progress, finish };
}

/**
 * @param {File} file
 * @param {ReturnType<typeof addRow>} row
 * @param {string} token
 */
async function send(file, row, token) {
  const warning = `The library already has “${file.name}”. The upload would take its place.`;
  if (await api.title(token, file.name) && !await ask("Replace this title?", warning, "Replace")) {
    return row.finish("skipped", "Not uploaded: the title that was there stays.");
  }
  if (row.signal.aborted) return;

  const { warnings } = await api.put(token, file, (sent) => row.progress(sent, file.size), row.signal);
  row.finish("stored", ["Stored.", ...warnings.map(sentence)].join(" "));
}

/** @param {unknown} cause */
function adviceOn(cause) {
  if (api.hasStatus(cause, api.NO_ANSWER)) return " If the cluster refused it, the events say why.";
  const isCramped = api.hasStatus(cause, 507) && isDemo();
  return isCramped ? " The demo’s nodes are tiny on purpose; “matinee up” has room for real videos." : "";
}

/** @param {File[]} files */
function upload(files) {
  let isDeclined = false;
  for (const file of files) {
    const row = addRow(file.name);
    unfinished += 1;
    queue = queue.then(async () => {
      if (row.signal.aborted) return;
      isDeclined = isDeclined || await withToken(REASON, (token) => send(file, row, token)) === null;
      if (isDeclined) row.finish("skipped", "Not uploaded: that needs the token.");
    }).catch((cause) => {
      row.finish("failed", `Not uploaded. ${sentence(cause)}${adviceOn(cause)}`);
    }).finally(() => {
      unfinished -= 1;
    });
  }
}

/** @param {DragEvent} event */
function draggedFiles({ dataTransfer }) {
  return dataTransfer ? [...dataTransfer.items].filter((item) => item.kind === "file") : [];
}

/** @param {DragEvent} event */
function welcome(event) {
  if (draggedFiles(event).length === 0) return;
  event.preventDefault();
  overlay.hidden = false;
}

find("upload").addEventListener("click", () => picker.click());
picker.addEventListener("change", () => {
  upload([...picker.files || []]);
  picker.value = "";
});

addEventListener("dragenter", welcome);
addEventListener("dragover", welcome);
addEventListener("dragleave", (event) => {
  // Otherwise it has only passed from one element to another.
  if (!event.relatedTarget) overlay.hidden = true;
});
addEventListener("drop", (event) => {
  const items = draggedFiles(event);
  overlay.hidden = true;
  if (items.length > 0) event.preventDefault();

  upload(items.flatMap((item) => {
    const entry = item.webkitGetAsEntry();
    if (!entry || !entry.isDirectory) return item.getAsFile() || [];
    addRow(entry.name).finish("failed", "Not uploaded: this is a folder. Use “matinee put” for folders.");
    return [];
  }));
});
addEventListener("beforeunload", (event) => {
  if (unfinished > 0) event.preventDefault();
});
