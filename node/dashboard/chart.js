// One small chart over time: a headline figure, lines with gaps where nothing is known, and a cursor.

import { make, makeSvg, setText } from "./dom.js";
import { timeOfDay } from "./format.js";

/** The plot's own units. It is stretched to fit. */
const [WIDTH, HEIGHT] = [300, 100];

/** @typedef {{timeMs: number, value: number | null}} Point */

/**
 * @typedef {object} Plot
 * @property {string} headline
 * @property {string} caption
 * @property {number} fromMs
 * @property {number} toMs
 * @property {string} spanName
 * @property {number} top The value at the upper edge.
 * @property {Point[]} points
 * @property {Point[]} [beside] A second line, in dashes.
 */

/**
 * @param {string} name
 * @param {string} tone
 * @param {(value: number) => string} unit
 */
export function chart(name, tone, unit) {
  const [area, line, dashes] = ["area", "stroke", "dashes"].map((kind) => makeSvg("path", { class: kind }));
  const grid = makeSvg("path", { class: "grid", d: [0, HEIGHT / 2, HEIGHT].map((y) => `M0 ${y}H${WIDTH}`).join("") });
  const cursor = makeSvg("path", { class: "cursor" });
  const frame = { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, preserveAspectRatio: "none", "aria-hidden": "true" };
  const picture = makeSvg("svg", frame, grid, area, dashes, line, cursor);

  const [headline, caption] = [make("strong"), make("span", "quiet")];
  const [top, start] = [make("span"), make("span")];
  const element = make("figure", `chart ${tone}`,
    make("figcaption", "", make("h3", "", name), headline, caption),
    make("p", "axis", top),
    picture,
    make("p", "axis", start, make("span", "", "now")));

  /** @type {Plot | null} */
  let latest = null;
  /** @type {number | null} Where the pointer is, from 0 to 1. */
  let pointed = null;

  /** @param {Plot} plot */
  const update = (plot) => {
    latest = plot;
    const runs = runsOf(plot.points, plot);
    line.setAttribute("d", runs.map(through).join(""));
    area.setAttribute("d", runs.map((run) => `${through(run)}V${HEIGHT}H${run[0][0]}Z`).join(""));
    dashes.setAttribute("d", runsOf(plot.beside || [], plot).map(through).join(""));
    setText(top, unit(plot.top));
    setText(start, `${plot.spanName} ago`);

    const timeMs = pointed === null ? Infinity : plot.fromMs + pointed * (plot.toMs - plot.fromMs);
    const point = plot.points.find((one) => one.timeMs >= timeMs);
    cursor.setAttribute("d", point ? `M${xOf(point, plot)} 0V${HEIGHT}` : "");
    setText(headline, !point ? plot.headline : point.value === null ? "–" : unit(point.value));
    setText(caption, point ? `at ${timeOfDay(point.timeMs)}` : plot.caption);
  };

  /** @param {number | null} place */
  const pointAt = (place) => {
    pointed = place;
    if (latest) update(latest);
  };
  picture.addEventListener("pointerleave", () => pointAt(null));
  picture.addEventListener("pointermove", (event) => {
    const { left, width } = picture.getBoundingClientRect();
    pointAt((/** @type {PointerEvent} */ (event).clientX - left) / width);
  });
  return { element, update };
}

/**
 * @param {Point} point
 * @param {Plot} plot
 */
function xOf({ timeMs }, { fromMs, toMs }) {
  return Math.min(WIDTH, Math.max(0, WIDTH * (timeMs - fromMs) / (toMs - fromMs)));
}

/**
 * The stretches in which values are known, as coordinates.
 * @param {Point[]} points
 * @param {Plot} plot
 */
function runsOf(points, plot) {
  /** @type {[number, number][][]} */
  const runs = [[]];
  for (const point of points) {
    if (point.value === null) runs.push([]);
    else runs[runs.length - 1].push([xOf(point, plot), HEIGHT * (1 - Math.min(1, point.value / plot.top))]);
  }
  return runs.filter((run) => run.length > 0);
}

/** @param {[number, number][]} run Its first point comes twice, so that a lone one shows as a dot. */
function through(run) {
  return `M${[run[0], ...run].map(([x, y]) => `${x.toFixed(1)} ${y.toFixed(1)}`).join("L")}`;
}
