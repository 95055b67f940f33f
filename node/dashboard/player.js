// The player. It says where the video comes from and, when it cannot play, why not.

import * as api from "./api.js";
import { button, find, icon, make, setText } from "./dom.js";
import { sentence } from "./format.js";
import { currentToken } from "./token.js";

/** A browser that plays these at all does so natively, and is asked beforehand. */
const PLAYLISTS = ["application/vnd.apple.mpegurl", "application/dash+xml"];

/**
 * @typedef {object} Viewing
 * @property {string} name
 * @property {string} address Its ticket. Empty until there is one.
 * @property {string | null} route What the node said when the viewing was admitted.
 */

const video = find("video", HTMLVideoElement);
const address = find("address", HTMLInputElement);
const [panel, curtain, badge, detail] = [find("player"), find("curtain"), find("route"), find("route-detail")];

/** @type {Viewing | null} */
let current = null;
/** @type {Overview | null} */
let cluster = null;
let isRefreshing = false;

/** @param {string} name */
export function play(name) {
  panel.focus({ preventScroll: true });
  panel.scrollIntoView({ block: "nearest" });
  start({ name, address: "", route: null }, 0);
}

/** @param {Overview} overview */
export async function refreshPlayer(overview) {
  cluster = overview;
  const viewing = current;
  setText(find("player-hint"), viewing ? "" : `It plays through ${overview.node}, as for a viewer at that ` +
    "site: locally from a replica or from parts, or remotely across the link.");
  if (!viewing || !viewing.route || !overview.status.leader || isRefreshing) return;

  isRefreshing = true;
  // A failure leaves the last description standing. The banner tells of it.
  const title = await api.title(currentToken(), viewing.name).catch(() => null);
  isRefreshing = false;
  if (viewing === current && title !== null) showRoute(viewing, title);
}

/**
 * @param {Viewing} viewing
 * @param {number} positionS
 */
async function start(viewing, positionS) {
  reset(viewing);
  drawCurtain("", "Asking for a stream…");
  try {
    // A node with no leader and no mirror lists nothing, but what it holds still plays.
    const listing = api.title(currentToken(), viewing.name).catch(() => undefined);
    viewing.address = viewing.address || await api.ticket(currentToken(), viewing.name);
    const title = await listing;
    if (viewing !== current) return;
    address.value = viewing.address;
    find("address-row").hidden = false;
    if (title && PLAYLISTS.includes(title.content_type) && !video.canPlayType(title.content_type)) {
      return showUnplayable();
    }

    const route = await api.routeOf(viewing.address);
    if (viewing !== current) return;
    viewing.route = route || (title && holdersOf(title).includes(here()) ? "local" : "remote");
    showRoute(viewing, title);

    [curtain.hidden, video.hidden, video.src] = [true, false, viewing.address];
    video.currentTime = positionS;
    // If the browser wants a gesture first, its controls offer one. Other failures raise `error`.
    video.play().catch(() => {});
  } catch (cause) {
    if (viewing === current) showFailure(viewing, cause, positionS);
  }
}

/**
 * Takes the video's source away, which closes its connections.
 * @param {Viewing | null} viewing The one that comes next.
 */
function reset(viewing) {
  current = viewing;
  video.removeAttribute("src");
  video.load();
  for (const element of [video, badge, find("address-row")]) element.hidden = true;
  for (const element of [find("stop"), find("playing")]) element.hidden = !viewing;
  setText(find("playing-name"), viewing ? viewing.name : "");
  setText(detail, "");
  setText(find("player-hint"), "");
}

function stop() {
  reset(null);
  drawCurtain("", icon("play"), "Choose a title in the library");
}

function here() {
  return cluster ? cluster.node : "this node";
}

/** @param {Title} title The nodes that are not down, and have all of it. */
function holdersOf({ replicas }) {
  const down = (cluster ? cluster.status.nodes : []).filter((site) => site.state === "down");
  const complete = replicas.filter((replica) => replica.state === "complete").map((replica) => replica.node);
  return complete.filter((node) => !down.some((site) => site.name === node));
}

/**
 * @param {Viewing} viewing
 * @param {Title | undefined} title
 */
function showRoute({ route }, title) {
  if (!route) return;
  Object.assign(badge, { hidden: false, className: `badge ${route}` });
  setText(badge, route === "local" ? "Local" : "Remote");
  setText(detail, explain(route, title));
}

/**
 * The node says only whether the viewing needed a grant on the link when it began. The rest follows from where the
 * title lives.
 * @param {string} route
 * @param {Title | undefined} title
 */
function explain(route, title) {
  const holders = title ? holdersOf(title) : [];
  const isHeldHere = holders.includes(here());
  if (route !== "local") {
    if (isHeldHere) return `It began across the link, and ${here()} has a copy of its own now.`;
    const sources = holders.length ? ` from ${holders.join(" or ")}` : "";
    return `It began across the link. ${here()} fetches what it lacks${sources}, and plays it from its parts.`;
  }
  if (isHeldHere) return `From the disks of ${here()}, with no use of the link.`;
  if (!title) return `It began from what ${here()} has, with no grant on the link.`;
  return `${here()} has no whole copy. It began with no grant on the link, from parts that were there or on their way.`;
}

/**
 * @param {Viewing} viewing
 * @param {unknown} cause
 * @param {number} positionS
 */
function showFailure(viewing, cause, positionS) {
  const isRefused = api.hasStatus(cause, 503);
  // A ticket may have expired, or be for a version that has been replaced.
  const again = { name: viewing.name, address: isRefused ? viewing.address : "", route: null };
  const retry = button("", () => {
    panel.focus({ preventScroll: true });
    start(again, positionS);
  }, "Try again");
  drawCurtain("bad", make("strong", "", isRefused ? "Refused" : "It cannot be played"), sentence(cause), retry);
}

function showUnplayable() {
  const advice = "Open the address below in a player such as VLC or mpv.";
  drawCurtain("", make("strong", "", "This browser cannot play it"), advice);
}

/**
 * @param {string} tone
 * @param {...(Node | string)} parts
 */
function drawCurtain(tone, ...parts) {
  if (current) current.route = null;
  [video.hidden, badge.hidden, curtain.hidden, curtain.className] = [true, true, false, tone];
  setText(detail, "");
  curtain.replaceChildren(...parts.map((part) => make("p", "", part)));
}

/** A video element does not say why it failed, so the node is asked. */
async function explainError() {
  const [viewing, error, positionS] = [current, video.error, video.currentTime];
  if (!viewing || !error) return;
  try {
    await api.routeOf(viewing.address);
    if (error.code === MediaError.MEDIA_ERR_NETWORK) throw new Error("the stream broke off");
    if (viewing === current) showUnplayable();
  } catch (cause) {
    if (viewing === current) showFailure(viewing, cause, positionS);
  }
}

video.addEventListener("error", explainError);
address.addEventListener("focus", () => address.select());
find("stop").addEventListener("click", () => {
  stop();
  panel.focus({ preventScroll: true });
});
stop();
