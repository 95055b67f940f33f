// Playing one film: being let in, subtitles, going on where the viewer stopped, and what comes next.

import { button, find, make } from "../../dashboard/files/dom.js";
import { address, ask, pause, stored } from "./api.js";
import { labelOf, link, linkTo, trailTo } from "./cards.js";
import { forget, progressOf, remember } from "./progress.js";
import { hideShelves, showHere } from "./shelves.js";

const RETRY_MS = 4000;
const MOST_SUBTITLES = 12;

/** A signed address lasts a day. */
const TICKET_MS = 12 * 3600 * 1000;

/** @type {Record<Refusal, [string, string]>} */
const REFUSALS = {
  line: ["The line is full just now", "This film is at another site, and the line has no room for it."],
  quota: ["This site has used up its data", "This film is at another site, and the line has carried all that it may."],
  holders: ["This film cannot be reached", "The site that keeps it does not answer."],
  busy: ["Too many are watching just now", "This site is serving all the viewers that it can."],
  gone: ["This film has been taken away", "It was deleted or replaced a moment ago."],
  expired: ["This page has been open for too long", "Load it again to go on."],
  "cut-off": ["The line is down", "This film is at another site, which cannot be reached just now."],
  fault: ["This film cannot be read", "Something is wrong with it. Please tell whoever looks after this library."],
};

const video = find("video", HTMLVideoElement);

/** @type {Film | undefined} The one that is on the page. Whatever was waiting for another gives up. */
let current;
let openings = 0;

export function closePlayer() {
  openings += 1;
  if (current && video.currentTime > 0) remember(current.film, video.currentTime, video.duration);
  current = undefined;
  for (const track of video.querySelectorAll("track")) URL.revokeObjectURL(track.src);
  video.replaceChildren();
  video.removeAttribute("src");
  video.load();
  find("player").hidden = true;
}

/** @param {string} name */
export async function openPlayer(name) {
  const own = openings;
  /** @type {Film | null} */
  const film = await ask("film", { name });
  if (own !== openings) return;

  current = film ? { ...film, path: ticketFor(film) } : undefined;
  find("film-trail").replaceChildren(...trailTo(name));
  find("film-name").textContent = film ? labelOf(film.film) : name;
  find("film-actions").replaceChildren();
  find("player").hidden = false;
  if (!current) {
    forget(name);
    drawCurtain("There is no such film", "It may have been renamed or deleted.", link("#/", "button", "Library"));
    return;
  }

  document.title = `${labelOf(current.film)} · Matinee`;
  if (current.next) find("film-actions").append(nextLink(current.next, "button"));
  find("film-actions").append(playlistLink(current, "button"));
  if (mayPlay(current.content_type)) await start(current);
  else offerPlaylist(current);
}

/**
 * A ticket is one viewer. A new one after a reload would wait for the place that the old one still holds.
 * @param {Film} film
 */
function ticketFor(film) {
  const [version, name, made_ms, path] = stored("ticket").split("\n");
  if (version === film.version && name === film.film.name && Date.now() - Number(made_ms) < TICKET_MS) return path;
  stored("ticket", [film.version, film.film.name, Date.now(), film.path].join("\n"));
  return film.path;
}

/** @param {string} type Browsers play more of Matroska and QuickTime than they own up to. */
function mayPlay(type) {
  return video.canPlayType(type) !== "" || /matroska|quicktime|octet-stream/.test(type);
}

/** @param {Film} film */
async function start(film) {
  drawCurtain("", "One moment…");
  // Before the film, which may take all that the line has.
  await addSubtitles(film);
  if (!await waitForPlace(film)) return;

  const progress = progressOf(film.film.name);
  const from_s = progress && !progress.is_finished ? progress.time_s : 0;
  if (from_s > 0 && !document.getElementById("restart")) {
    const restart = button("", () => { video.currentTime = 0; }, "Start from the beginning");
    find("film-actions").prepend(Object.assign(restart, { id: "restart" }));
  }
  video.src = `${address(film.path)}#t=${from_s}`;
  openCurtain();
  video.focus();
  // A browser may insist that the viewer presses play.
  video.play().catch(() => {});
  addSubtitles(film);
}

/**
 * Says whether the viewer has been let in, and still wants this film.
 * @param {Film} film
 */
async function waitForPlace(film) {
  for (let tries = 0; current === film; tries += 1) {
    /** @type {{refusal: Refusal | null}} */
    const { refusal } = await ask("admit", { ticket: film.path.split("/")[2] }).catch(() => ({ refusal: "cut-off" }));
    if (current !== film) return false;
    if (!refusal) {
      hideShelves();
      return true;
    }

    const [heading, text] = REFUSALS[refusal];
    const willPass = !["gone", "expired", "fault"].includes(refusal);
    if (refusal === "expired") stored("ticket", "");
    drawCurtain(heading, willPass ? `${text} Leave this page open, and it will start by itself.` : text);
    if (tries === 0) showHere("These can be watched now").catch(() => {});
    if (!willPass) return false;
    await pause(RETRY_MS);
  }
  return false;
}

/** @param {Film} film Adds those that it does not have yet. */
async function addSubtitles(film) {
  const has = (/** @type {string} */ name) => [...video.querySelectorAll("track")].some((own) => own.id === name);
  const lacking = film.subtitles.slice(0, MOST_SUBTITLES).filter(({ name }) => !has(name));
  const answers = await Promise.all(lacking.map(({ name }) => ask("subtitles", { name }).catch(() => ({}))));
  if (current !== film) return;

  lacking.forEach(({ name, label }, index) => {
    if (!answers[index].text || has(name)) return;
    const src = URL.createObjectURL(new Blob([answers[index].text], { type: "text/vtt" }));
    video.append(Object.assign(make("track"), { id: name, kind: "subtitles", label: languageOf(label), src }));
  });
  if (lacking.length > 0) offerSubtitles();
}

/** @param {string} label Such as `en.forced`. */
function languageOf(label) {
  const [code, ...rest] = label.split(".");
  const names = new Intl.DisplayNames([navigator.language], { type: "language" });
  const language = /^[a-z]{2,3}(-[A-Z]{2})?$/.test(code) ? names.of(code) : code;
  return [language, ...rest].join(" ").trim() || "Subtitles";
}

/** The viewer's last choice holds for every film that has it. At first that is their own language, or any. */
function offerSubtitles() {
  const tracks = [...video.textTracks];
  if (tracks.length === 0) return;
  const labels = tracks.map((track) => track.label);
  const wishes = [stored("subtitles"), languageOf(navigator.language.split("-")[0]), labels[0]];

  const choice = Object.assign(make("select"), { id: "subtitles" });
  choice.setAttribute("aria-label", "Subtitles");
  choice.append(...["No subtitles", ...labels].map((label) => new Option(label)));
  choice.value = wishes.find((wish) => wish === "No subtitles" || labels.includes(wish)) || "";
  const apply = () => tracks.forEach((track, index) => {
    track.mode = index + 1 === choice.selectedIndex ? "showing" : "disabled";
  });
  choice.addEventListener("change", () => {
    stored("subtitles", choice.value);
    apply();
  });
  apply();

  find("film-actions").querySelectorAll("select").forEach((old) => old.remove());
  find("film-actions").prepend(choice);
}

/**
 * @param {Card} next
 * @param {string} className
 */
function nextLink(next, className) {
  return link(linkTo(next.name), `${className} next`, `Next: ${labelOf(next)}`);
}

/**
 * @param {Film} film
 * @param {string} className
 */
function playlistLink(film, className) {
  const file = encodeURIComponent(`${labelOf(film.film)}.m3u`);
  return link(`playlist/${film.path.split("/")[2]}/${file}`, `${className} playlist`, "Open in VLC");
}

/** @param {Film} film */
function offerPlaylist(film) {
  const text = "VLC can, and so can most other players. This gives them a playlist with the film in it.";
  drawCurtain("This browser cannot play this film", text, playlistLink(film, "button primary"));
}

/**
 * @param {string} heading
 * @param {string} text
 * @param {...HTMLElement} actions
 */
function drawCurtain(heading, text, ...actions) {
  find("curtain-heading").textContent = heading;
  find("curtain-text").textContent = text;
  find("curtain-actions").replaceChildren(...actions);
  find("curtain").hidden = false;
  video.hidden = true;
  if (actions.length > 0) actions[0].focus();
}

function openCurtain() {
  find("curtain").hidden = true;
  video.hidden = false;
}

for (const event of ["timeupdate", "pause", "seeked"]) {
  video.addEventListener(event, () => {
    if (current && video.currentTime > 0) remember(current.film, video.currentTime, video.duration);
  });
}

video.addEventListener("loadedmetadata", () => {
  // It has found the sound, and does not know the picture's codec.
  if (current && video.videoWidth === 0 && current.content_type.startsWith("video/")) {
    video.pause();
    offerPlaylist(current);
  }
});

video.addEventListener("ended", () => {
  if (!current || !current.next) return;
  if (document.fullscreenElement) document.exitFullscreen();
  const again = button("", () => {
    openCurtain();
    video.play().catch(() => {});
  }, "Watch again");
  drawCurtain("The end", "", nextLink(current.next, "button primary"), again);
});

// A refusal and a codec that it lacks look the same to a browser, so the node is asked which it was.
video.addEventListener("error", async () => {
  const film = current;
  if (!film || !video.error || !video.hasAttribute("src")) return;
  const hasPlayed = video.played.length > 0 && video.error.code !== MediaError.MEDIA_ERR_DECODE;
  const { refusal } = await ask("admit", { ticket: film.path.split("/")[2] }).catch(() => ({ refusal: "cut-off" }));
  if (current !== film) return;
  if (!refusal && !hasPlayed) {
    offerPlaylist(film);
    return;
  }
  await pause(1000);
  if (current === film) await start(film);
});
