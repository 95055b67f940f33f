// How a film or a folder is shown. Names only ever become text.

import { make } from "../../dashboard/files/dom.js";
import { address } from "./api.js";
import { progressOf } from "./progress.js";

/** @param {string} name */
export function linkTo(name) {
  return `#/${name.split("/").map(encodeURIComponent).join("/")}`;
}

/** @param {Card} card Its name as on a poster: no folders, no extension, and spaces for dots. */
export function labelOf(card) {
  const own = card.name.replace(/\/$/, "").replace(/^.*\//, "");
  const stem = card.has_extension ? own.replace(/(.)\.[A-Za-z0-9]{1,5}$/, "$1") : own;
  return stem.includes(" ") ? stem : stem.replace(/[._]+/g, " ").trim() || stem;
}

/** @param {number} seconds */
export function lengthOf(seconds) {
  const minutes = Math.round(seconds / 60);
  if (seconds < 60) return `${Math.round(seconds)} s`;
  return minutes < 60 ? `${minutes} min` : `${Math.floor(minutes / 60)} h ${minutes % 60} min`;
}

/**
 * @param {string} href
 * @param {string} className
 * @param {...(Node | string)} children
 */
export function link(href, className, ...children) {
  return Object.assign(make("a", className, ...children), { href });
}

/** @param {string} name The folders above it, as links. */
export function trailTo(name) {
  const folders = name.replace(/\/$/, "").split("/").slice(0, -1);
  const step = (/** @type {string} */ folder, /** @type {number} */ depth) =>
    link(linkTo(`${folders.slice(0, depth + 1).join("/")}/`), "", folder);
  return name ? [link("#/", "", "Library"), ...folders.map(step)] : [];
}

/**
 * @param {Card} card
 * @param {boolean} showsFolder
 */
export function cardFor(card, showsFolder) {
  const label = labelOf(card);
  const art = make("div", "art", make("span", "lettering", label));
  art.setAttribute("aria-hidden", "true");
  const hue = [...label].reduce((sum, letter) => (sum * 31 + letter.charCodeAt(0)) % 360, 7);
  art.style.setProperty("--hue", String(hue));
  if (card.poster) {
    const poster = Object.assign(make("img"), { alt: "", loading: "lazy", src: address(card.poster) });
    poster.addEventListener("error", () => poster.remove());
    art.append(poster);
  }

  const progress = progressOf(card.name);
  if (progress && card.duration_s) {
    const bar = make("div", "progress");
    bar.style.setProperty("--seen", `${progress.is_finished ? 100 : 100 * progress.time_s / card.duration_s}%`);
    art.append(bar);
  }

  const folder = showsFolder ? card.name.split("/").slice(0, -1).slice(-2).join(" / ") : "";
  const length = card.duration_s ? lengthOf(card.duration_s) : "";
  const facts = [card.is_folder ? "Folder" : "", folder.endsWith(label) ? "" : folder, length];
  const element = link(linkTo(card.name), card.is_folder ? "card folder" : "card", art, make("strong", "", label),
    make("small", "", facts.filter(Boolean).join(" · ")));
  if (card.here) element.append(make("span", "here", "Plays offline"));
  return element;
}
