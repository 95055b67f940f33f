// Acceptance, local share and link use over time, from the samples that the node keeps.

import { chart } from "./chart.js";
import { chosen, find } from "./dom.js";
import { count, percent, rate } from "./format.js";

const KEPT_MS = 3600 * 1000;
const STEPS = 60;
/** Each point covers this many steps, and at least two of the gaps that a node leaves between samples. */
const [STEPS_COVERED, LEAST_COVERED_MS] = [2, 10 * 1000];

const spanChoice = find("span");
const acceptance = chart("Accepted", "accepted", percent);
const localShare = chart("Served locally", "local", percent);
const linkUse = chart("Link reserved", "remote", rate);
find("charts").append(acceptance.element, localShare.element, linkUse.element);

/** @type {Sample[]} */
let samples = [];
/** @type {Overview | null} */
let latest = null;

export function latestSampleMs() {
  return samples.length ? samples[samples.length - 1].time_ms : 0;
}

/** @param {Overview} overview */
export function showTrends(overview) {
  latest = overview;
  samples = [...samples, ...overview.samples].filter((sample) => sample.time_ms > overview.time_ms - KEPT_MS);
  draw(overview);
}

/** @param {Overview} overview */
function draw({ time_ms: toMs, status: { link } }) {
  const spanMs = 1000 * Number(chosen(spanChoice));
  const [fromMs, stepMs] = [toMs - spanMs, spanMs / STEPS];
  const coveredMs = Math.max(STEPS_COVERED * stepMs, LEAST_COVERED_MS);
  const frame = { fromMs, toMs, spanName: `${spanMs / 60000} min` };

  // Steps lie on the clock's own grid, so that the past does not quiver as the chart moves.
  const times = Array.from({ length: STEPS }, (_, step) => (Math.floor(fromMs / stepMs) + step + 1) * stepMs);
  const steps = [...times, toMs].map((timeMs) => ({ timeMs, covered: between(timeMs - coveredMs, timeMs) }));
  /** @param {(covered: Sample[]) => number | null} valueOf */
  const series = (valueOf) => steps.map(({ timeMs, covered }) => ({ timeMs, value: valueOf(covered) }));

  const all = between(fromMs, toMs);
  const [local, remote, refused] = [sum(all, "local"), sum(all, "remote"), sum(all, "refused")];
  const viewers = local + remote + refused;
  acceptance.update({
    ...frame,
    top: 1,
    points: series(acceptanceOf),
    headline: headlineOf(acceptanceOf(all)),
    caption: viewers ? `of ${count(viewers, "new viewer")}; ${refused} refused` : "no new viewers",
  });
  localShare.update({
    ...frame,
    top: 1,
    points: series(localShareOf),
    headline: headlineOf(localShareOf(all)),
    caption: local + remote ? `of those; ${remote} crossed the link` : "nobody was admitted",
  });

  const points = series((covered) => ratio(sum(covered, "reserved_bps"), covered.length));
  const beside = series((covered) => ratio(sum(covered, "used_bps"), covered.length));
  const peak = Math.max(...[...points, ...beside].map((point) => point.value || 0));
  linkUse.update({
    ...frame,
    top: topFor(peak, link.capacity_bps),
    points,
    beside,
    headline: rate(link.reserved_bps),
    caption: "now; dashes show what crossed",
  });
}

/**
 * The link's capacity where that leaves the line visible, and otherwise a round figure.
 * @param {number} peak
 * @param {number | null} capacity
 */
function topFor(peak, capacity) {
  if (capacity && peak <= 1.1 * capacity && (peak === 0 || peak > capacity / 10)) return capacity;
  const power = 10 ** Math.floor(Math.log10(Math.max(peak, 1e6)));
  return power * ([1, 2, 5].find((factor) => factor * power >= peak) || 10);
}

/** @type {(fromMs: number, toMs: number) => Sample[]} */
const between = (fromMs, toMs) => samples.filter(({ time_ms: timeMs }) => fromMs < timeMs && timeMs <= toMs);

/** @type {(covered: Sample[], field: keyof Sample) => number} */
const sum = (covered, field) => covered.reduce((total, sample) => total + sample[field], 0);

/** @type {(part: number, whole: number) => number | null} */
const ratio = (part, whole) => whole ? part / whole : null;

/** @param {number | null} share */
const headlineOf = (share) => share === null ? "–" : percent(share);

/** @param {Sample[]} covered */
function acceptanceOf(covered) {
  const admitted = sum(covered, "local") + sum(covered, "remote");
  return ratio(admitted, admitted + sum(covered, "refused"));
}

/** @param {Sample[]} covered */
function localShareOf(covered) {
  return ratio(sum(covered, "local"), sum(covered, "local") + sum(covered, "remote"));
}

spanChoice.addEventListener("change", () => latest && draw(latest));
