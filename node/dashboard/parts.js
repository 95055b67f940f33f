// What a site's card shows of parts: their share of its storage, and its viewers' leads.

import { make, setText } from "./dom.js";
import { clock, count, size } from "./format.js";

/** A lead of this length fills half of its bar, which thus has room for seconds and for minutes. */
const HALF_BAR_MS = 20 * 1000;
/** One that is shorter would not ride out a change of source. */
const SHORT_LEAD_MS = 3 * 1000;

/** A bar of replicas and then parts, with a key. */
export function storageView() {
  const [figure, replicaFill, partFill] = [make("span"), make("div"), make("div", "parts")];
  const [replicaKey, partKey] = [make("span", "key"), make("span", "key parts")];
  const element = make("div", "meter storage",
    make("p", "", make("span", "", "Storage"), figure),
    make("div", "track", replicaFill, partFill),
    make("div", "keys", replicaKey, partKey));

  /** @param {Site} site */
  const update = ({ used_bytes: replicaBytes, storage_bytes: capacity, parts }) => {
    // Parts beyond their room are in memory, and no part of the storage.
    const partBytes = parts ? Math.min(parts.used_bytes, parts.room_bytes) : 0;
    // A leader that has never heard from a node gives its capacity as zero.
    const whole = capacity ? ` of ${size(capacity)}` : capacity === null ? ", no limit" : "";
    setText(figure, size(replicaBytes + partBytes) + whole);

    /** @param {number} bytes */
    const width = (bytes) => bytes && capacity ? `max(3px, ${100 * Math.min(1, bytes / capacity)}%)` : "0";
    [replicaFill.style.width, partFill.style.width] = [width(replicaBytes), width(partBytes)];
    setText(replicaKey, `replicas ${size(replicaBytes)}`);
    partKey.hidden = !parts;
    if (!parts) return;
    setText(partKey, `parts ${size(parts.used_bytes)}`);
    partKey.title = `Of ${count(parts.titles, "title")}. Replicas leave ${size(parts.room_bytes)} for them.`;
  };
  return { element, update };
}

/** How long an outage the viewers who read through parts would ride out, and how many are waiting. */
export function leadsView() {
  const [figure, leastFill, medianFill] = [make("span"), make("div"), make("div", "median")];
  const [audience, waiting] = [make("span"), make("strong", "waiting")];
  const element = make("div", "meter leads",
    make("p", "", make("span", "", "Leads"), figure),
    make("div", "track", leastFill, medianFill),
    make("div", "keys", audience, waiting));
  element.title = "How long viewers could play on with no link. Those who are safe have all the rest of their title.";

  /** @param {Site} site */
  const update = ({ parts }) => {
    const [leastMs, medianMs] = parts ? [parts.least_lead_ms, parts.median_lead_ms] : [null, null];
    const leads = leastMs !== null && medianMs !== null &&
      `least ${clock(leastMs / 1000)}, median ${clock(medianMs / 1000)}`;
    setText(figure, !parts ? "not known" : leads || "nobody needs the link");

    /** @param {number | null} leadMs */
    const share = (leadMs) => leadMs ? 100 * leadMs / (leadMs + HALF_BAR_MS) : 0;
    leastFill.style.width = `${share(leastMs)}%`;
    medianFill.style.width = `${share(medianMs) - share(leastMs)}%`;
    element.classList.toggle("short", medianMs !== null && medianMs < SHORT_LEAD_MS);

    const [viewers, waiters] = parts ? [parts.viewers, parts.waiting_viewers] : [0, 0];
    setText(audience, parts && viewers ? `${count(viewers, "viewer")} on parts, ${parts.safe_viewers} safe` : "");
    setText(waiting, waiters ? `${waiters.toLocaleString("en")} waiting` : "");
  };
  return { element, update };
}
