// The library, a page at a time. Only that page is ever fetched, so its size does not matter.

import * as api from "./api.js";
import { ask, tellFailure } from "./dialogs.js";
import { button, find, icon, list, make, setAvailable, setText } from "./dom.js";
import { clock, count, rate, sentence, size } from "./format.js";
import { play } from "./player.js";
import { currentToken, withToken } from "./token.js";

const PAGE_SIZE = 15;
/** With no more sites than this, each has its own column, whether it holds a title or not. */
const SITES_IN_COLUMNS = 6;

/** @typedef {{node: string, state: string, description: string}} Place */

const search = find("search", HTMLInputElement);
const onlyHere = find("only-here", HTMLInputElement);
const [previous, next, note] = [find("previous"), find("next"), find("library-note")];
const listTitles = list(find("titles"), (/** @type {Title} */ title) => title.name, titleView);

/** The tokens of the pages that lead to this one, and of this one. */
let pages = [""];
let nextPage = "";
/** @type {Site[]} */
let sites = [];
let isCutOff = false;
/** Counts requests, so that the answer to an older search never replaces that to a newer. */
let [asked, answered] = [0, 0];

/** @param {Overview} overview */
export function refreshLibrary({ status }) {
  sites = status.nodes;
  setText(find("library-size"), `${count(status.titles, "title")} · ${size(status.library_bytes)}`);
  isCutOff = !status.leader;
  if (asked === answered) load();
}

async function load() {
  const [request, prefix] = [++asked, search.value];
  try {
    const page = await api.titles(currentToken(), prefix, PAGE_SIZE, pages[pages.length - 1], onlyHere.checked);
    if (request === asked) show(page, prefix);
  } catch (cause) {
    if (request === asked) setText(note, `The library cannot be listed. ${sentence(cause)}`);
  }
  answered = Math.max(answered, request);
}

/**
 * @param {TitlePage} page
 * @param {string} prefix
 */
function show({ titles, next_page: following }, prefix) {
  if (titles.length === 0 && pages.length > 1) return turnTo(pages.slice(0, -1));

  nextPage = following;
  listTitles(titles);
  find("title-table").hidden = titles.length === 0;
  const nothing = prefix ? `No name starts with “${prefix}”. Upper and lower case differ.` : "No titles yet.";
  setText(note, titles.length ? "" : onlyHere.checked ? "No such title is here." : nothing);

  find("pages").hidden = pages.length === 1 && !nextPage;
  setText(find("page-number"), `Page ${pages.length}`);
  setAvailable(previous, pages.length > 1);
  setAvailable(next, nextPage !== "");
}

/** @param {string[]} tokens */
function turnTo(tokens) {
  [pages, nextPage] = [tokens, ""];
  load();
}

/** @param {Title} first */
function titleView({ name }) {
  const start = button("title", () => play(name), icon("play"), make("bdi", "", name));
  const discard = button("bare", () => remove(name), icon("delete"));
  start.setAttribute("aria-label", `Play ${name}`);
  discard.setAttribute("aria-label", `Delete ${name}`);
  discard.title = "Delete";

  const places = make("div", "places");
  const listPlaces = list(places, (/** @type {Place} */ place) => place.node, placeView);
  const [length, bytes, bits] = [make("td", "figure"), make("td", "figure"), make("td", "figure")];
  const whereabouts = make("span", "whereabouts");
  const heading = Object.assign(make("th", "", start, whereabouts), { scope: "row" });
  const element = make("tr", "", heading, make("td", "", places), length, bytes, bits, make("td", "", discard));

  /** @param {Title} title */
  const update = (title) => {
    listPlaces(placesOf(title));
    setText(whereabouts, !isCutOff ? "" : title.here ? "here" : "not here");
    element.classList.toggle("elsewhere", isCutOff && !title.here);
    setText(length, title.duration_s === null ? "–" : clock(title.duration_s));
    setText(bytes, size(title.size_bytes));
    setText(bits, rate(title.rate_bps));
  };
  return { element, update };
}

/**
 * @param {Title} title
 * @returns {Place[]}
 */
function placesOf({ replicas }) {
  return sites.flatMap(({ name: node, state: siteState }) => {
    const replica = replicas.find((one) => one.node === node);
    if (!replica) return sites.length > SITES_IN_COLUMNS ? [] : [{ node, state: "absent", description: "" }];
    if (siteState === "down") return [{ node, state: "down", description: `On ${node}, which is down` }];
    const layout = replica.layout && `, ${replica.layout} layout`;
    return [{ node, state: replica.state, description: `On ${node}: ${replica.state}${layout}` }];
  });
}

/** @param {Place} first */
function placeView({ node }) {
  const element = make("span", "", node);
  element.setAttribute("role", "img");
  /** @param {Place} place */
  const update = ({ state, description }) => {
    Object.assign(element, { className: `place ${state}`, title: description });
    element.setAttribute("aria-hidden", String(state === "absent"));
  };
  return { element, update };
}

/** @param {string} name */
async function remove(name) {
  const warning = `Every copy of “${name}” goes, and this cannot be undone. Those who are watching it finish.`;
  if (!await ask("Delete this title?", warning, "Delete")) return;
  try {
    await withToken("Deleting a title needs it.", (token) => api.remove(token, name));
    await load();
  } catch (cause) {
    tellFailure("The title may not have been deleted", cause);
  }
}

search.addEventListener("input", () => turnTo([""]));
onlyHere.addEventListener("change", () => turnTo([""]));
previous.addEventListener("click", () => pages.length > 1 && turnTo(pages.slice(0, -1)));
next.addEventListener("click", () => nextPage && turnTo([...pages, nextPage]));
