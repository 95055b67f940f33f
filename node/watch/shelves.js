// The grids of films: a folder, a search, or what plays offline.

import { find } from "../../dashboard/files/dom.js";
import { ask } from "./api.js";
import { cardFor, trailTo } from "./cards.js";
import { unfinished } from "./progress.js";

const MOST_UNFINISHED = 6;

/** Counts what has been asked for, so that a slow answer never replaces a later one. */
let latest = 0;

export function hideShelves() {
  latest += 1;
  find("shelf").hidden = true;
  find("unfinished").hidden = true;
}

/** @param {string} name */
export async function showFolder(name) {
  const heading = name ? name.replace(/\/$/, "").replace(/^.*\//, "") : "Library";
  if (!await show("folder", { name }, heading, "There are no films here yet.")) return;

  find("trail").replaceChildren(...trailTo(name));
  const begun = name ? [] : unfinished().slice(0, MOST_UNFINISHED);
  find("unfinished-cards").replaceChildren(...begun.map((progress) => cardFor(progress.card, true)));
  find("unfinished").hidden = begun.length === 0;
}

/** @param {string} words */
export function showSearch(words) {
  return show("search", { words }, `Films with “${words}”`, "Nothing has those words in its name.");
}

/** @param {string} heading */
export function showHere(heading) {
  return show("search", { here: "true" }, heading, "Nothing is kept at this site yet.");
}

/**
 * Says whether it is still what the viewer wants.
 * @param {string} route
 * @param {Record<string, string>} query
 * @param {string} heading
 * @param {string} whenEmpty
 */
async function show(route, query, heading, whenEmpty) {
  const own = ++latest;
  const cards = find("cards");

  /** @param {number} skip */
  const load = async (skip) => {
    /** @type {Page} */
    const page = await ask(route, { ...query, skip: String(skip) });
    if (own !== latest) return false;

    const added = page.cards.map((card) => cardFor(card, route === "search"));
    if (skip === 0) cards.replaceChildren();
    cards.append(...added);
    if (skip > 0 && added.length > 0) added[0].focus();
    find("more").hidden = !page.has_more;

    document.body.classList.toggle("cut-off", page.is_cut_off);
    find("notice").hidden = !page.is_cut_off;
    find("notice").textContent = "The line to this site is down. What is marked “Plays offline” can still be watched.";
    return true;
  };
  if (!await load(0)) return false;

  find("more").onclick = () => load(cards.childElementCount);
  find("shelf-name").textContent = heading;
  find("trail").replaceChildren();
  Object.assign(find("empty"), { hidden: cards.childElementCount > 0, textContent: whenEmpty });
  find("unfinished").hidden = true;
  find("shelf").hidden = false;
  return true;
}
