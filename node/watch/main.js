// Shows what the address's fragment names: `#/FOLDER/`, `#/FILM`, `#search=WORDS` or `#here`.

import { find } from "../../dashboard/files/dom.js";
import { ask, pause, setToken } from "./api.js";
import { moveFocus } from "./keys.js";
import { closePlayer, openPlayer } from "./player.js";
import { hideShelves, showFolder, showHere, showSearch } from "./shelves.js";

const RETRY_MS = 3000;
const TYPING_MS = 150;

const words = find("words", HTMLInputElement);
let visits = 0;
let mayWatch = false;

function place() {
  try {
    return decodeURIComponent(location.hash.slice(1));
  } catch (error) {
    return "";
  }
}

async function route() {
  const own = ++visits;
  // A guest can be sent a link with the token in it. It does not stay in their history.
  if (place().startsWith("token=")) {
    setToken(place().slice("token=".length));
    history.replaceState(null, "", "#/");
  }
  closePlayer();
  document.title = "Matinee";

  try {
    mayWatch = mayWatch || (await ask("hello")).may_watch;
    if (own !== visits) return;
    find("door").hidden = mayWatch;
    if (mayWatch) await show(place());
    else askForToken();
  } catch (error) {
    mayWatch = false;
    Object.assign(find("notice"), { hidden: false, textContent: "The library does not answer. Trying again…" });
    await pause(RETRY_MS);
    if (own === visits) route();
  }
}

/** @param {string} wanted */
function show(wanted) {
  find("notice").hidden = true;
  find("only-here").classList.toggle("chosen", wanted === "here");
  const searched = wanted.startsWith("search=") ? wanted.slice("search=".length) : "";
  if (words.value.trim() !== searched) words.value = searched;

  if (searched) return showSearch(searched);
  if (wanted === "here") return showHere("These play with no line");
  window.scrollTo(0, 0);
  if (!wanted.startsWith("/") || wanted.endsWith("/")) return showFolder(wanted.startsWith("/") ? wanted.slice(1) : "");
  hideShelves();
  return openPlayer(wanted.slice(1));
}

function askForToken() {
  hideShelves();
  find("token").focus();
}

let typing = 0;
words.addEventListener("input", () => {
  clearTimeout(typing);
  typing = setTimeout(() => {
    const hash = words.value.trim() ? `#search=${encodeURIComponent(words.value.trim())}` : "#/";
    // One step back leaves the search, however many letters it took.
    if (place().startsWith("search=")) location.replace(hash);
    else location.hash = hash;
  }, TYPING_MS);
});

find("door").addEventListener("submit", async (event) => {
  event.preventDefault();
  setToken(find("token", HTMLInputElement).value);
  await route();
  find("door-error").textContent = mayWatch ? "" : "That is not this library’s token.";
});

window.addEventListener("hashchange", route);
document.addEventListener("keydown", moveFocus, true);
route();
