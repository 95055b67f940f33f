// The pins: how much of each is at its site, and when the rest will be.

import * as api from "./api.js";
import { find, list, make, setText } from "./dom.js";
import { count, dateAndTime, percent, roughly, size } from "./format.js";
import { currentToken } from "./token.js";

/** The leader visits every pinned title for this. */
const REFRESH_EVERY_MS = 3000;

const listPins = list(find("pin-list"), (/** @type {Pin} */ pin) => `${pin.node}/${pin.prefix}`, pinView);
let [isFetching, fetchedMs] = [false, 0];

export async function refreshPins() {
  if (isFetching || Date.now() - fetchedMs < REFRESH_EVERY_MS) return;
  isFetching = true;
  // The banner says when the node is lost, and the next refresh tries again.
  const pins = await api.pins(currentToken()).catch(() => null);
  [isFetching, fetchedMs] = [false, Date.now()];
  if (!pins) return;
  listPins(pins);
  find("pins").hidden = pins.length === 0;
}

/** @param {Pin} first */
function pinView({ prefix, node }) {
  const [figure, fill, titles, outlook] = [make("span"), make("div"), make("span"), make("span")];
  const element = make("li", "meter pin",
    make("p", "", make("span", "", make("bdi", "", prefix || "Every title"), ` at ${node}`), figure),
    make("div", "track", fill),
    make("div", "keys", titles, outlook));

  /** @param {Pin} pin */
  const update = (pin) => {
    const share = pin.size_bytes ? pin.present_bytes / pin.size_bytes : 1;
    const dueMs = pin.by_unix_s === null ? null : 1000 * pin.by_unix_s;
    const isLate = dueMs !== null && pin.eta_s !== 0 && Date.now() + 1000 * (pin.eta_s || 0) > dueMs;
    const estimate = pin.eta_s === null ? "no estimate" : pin.eta_s ? `complete in ${roughly(pin.eta_s)}` : "complete";
    setText(figure, `${percent(share)} of ${size(pin.size_bytes)}`);
    setText(titles, count(pin.titles, "title") + (dueMs === null ? "" : `, due ${dateAndTime(dueMs)}`));
    setText(outlook, isLate ? `${estimate}, late` : estimate);
    fill.style.width = `${100 * share}%`;
    element.classList.toggle("late", isLate);
  };
  return { element, update };
}
