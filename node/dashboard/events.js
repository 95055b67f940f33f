// The cluster's recent events, newest first, each with the rule that decided it.

import * as api from "./api.js";
import { chosen, find, list, make, setText } from "./dom.js";
import { timeOfDay } from "./format.js";
import { currentToken } from "./token.js";

/** Of each group, so that a flood of one kind pushes no other out. */
const KEPT = 100;
/** Refusals with the same words share a row if they are this close to its own. */
const FOLDED_MS = 10 * 1000;
const COPY_KINDS = ["copy", "usable", "complete", "abandon", "remove", "move"];

/** @typedef {{event: ClusterEvent, repeats: number}} Row */

const [scroller, groupChoice, pause] = [find("events"), find("event-group"), find("pause")];
const listRows = list(scroller, (/** @type {Row} */ row) => row.event.sequence, rowView);

/** @type {ClusterEvent[]} Oldest first. */
let events = [];
let [isPaused, isFetching] = [false, false];

/** @param {Overview} overview */
export async function refreshEvents({ status }) {
  if (isFetching || !status.leader) return;
  isFetching = true;
  const after = events.length ? events[events.length - 1].sequence : 0;
  // The banner says when the node or the leader is lost, and the next refresh tries again.
  const all = [...events, ...await api.events(currentToken(), after).catch(() => [])];
  isFetching = false;

  const kept = ["copies", "refusals", "cluster"].flatMap((group) => inGroup(all, group).slice(-KEPT));
  events = kept.sort((one, other) => one.sequence - other.sequence);
  if (!isPaused) draw();
}

/** The events that began copies of which no end has been heard, oldest first. */
export function copiesInFlight() {
  /** @type {Map<string, ClusterEvent>} */
  const open = new Map();
  for (const event of events) {
    const key = `${event.node} ${event.title}`;
    if (["copy", "complete", "abandon", "remove"].includes(event.kind)) open.delete(key);
    for (const [other, copy] of open) {
      if (event.kind === "node" && copy.node === event.node) open.delete(other);
      if (event.kind === "delete" && copy.title === event.title) open.delete(other);
    }
    if (event.kind === "copy") open.set(key, event);
  }
  return [...open.values()];
}

/**
 * @param {ClusterEvent[]} all
 * @param {string} group
 */
function inGroup(all, group) {
  /** @param {ClusterEvent} event */
  const groupOf = ({ kind }) => kind === "refusal" ? "refusals" : COPY_KINDS.includes(kind) ? "copies" : "cluster";
  return all.filter((event) => group === "all" || groupOf(event) === group);
}

function draw() {
  /** @type {Row[]} */
  const rows = [];
  for (const event of inGroup(events, chosen(groupChoice)).reverse()) {
    const same = event.kind === "refusal" && rows.find(({ event: later }) => {
      return later.message === event.message && later.time_unix_ms - event.time_unix_ms < FOLDED_MS;
    });
    if (same) same.repeats += 1;
    else rows.push({ event, repeats: 0 });
  }
  listRows(rows.slice(0, KEPT));
  setText(find("events-note"), rows.length ? "" : "Nothing of this kind has happened lately.");
}

/** @param {Row} first */
function rowView({ event: { kind, rule, message, time_unix_ms: timeMs } }) {
  // A decision's message ends with its rule and figures in brackets. A refusal gives its reason in words.
  const bracket = rule && kind !== "refusal" && message.endsWith(")") ? message.lastIndexOf(` (${rule}`) : -1;
  const aside = make("span", "reason", bracket < 0 ? "" : `rule: ${message.slice(bracket + 2, -1)}`);
  const text = make("p", "", bracket < 0 ? message : message.slice(0, bracket), aside);

  const time = make("time", "", timeOfDay(timeMs));
  Object.assign(time, { dateTime: new Date(timeMs).toISOString(), title: new Date(timeMs).toString() });
  const element = make("li", "", make("div", "", make("span", "kind", kind), time), text);
  element.dataset.kind = kind;

  /** @param {Row} row */
  const update = ({ repeats }) => {
    if (kind === "refusal") setText(aside, repeats ? `and at least ${repeats} more like it` : "");
  };
  return { element, update };
}

groupChoice.addEventListener("change", () => {
  draw();
  scroller.scrollTop = 0;
});
pause.addEventListener("click", () => {
  isPaused = !isPaused;
  setText(pause, isPaused ? "Resume" : "Pause");
  draw();
});
