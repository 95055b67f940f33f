// The live picture: the link, the sites that hang on it, and the coordinators.

import { powerSwitch } from "./demo.js";
import { find, list, make, setText } from "./dom.js";
import { count, rate, size } from "./format.js";
import { dashboardOf } from "./health.js";
import { leadsView, storageView } from "./parts.js";

/** From this share on, a meter shows as nearly full. */
const NEARLY_FULL = 0.9;

/**
 * @typedef {object} SiteState
 * @property {Site} site
 * @property {boolean} isHere
 * @property {number} busiestBps The most that any site sends or receives.
 * @property {ClusterEvent[]} copies The events that began the copies that may still be coming in.
 */

const linkMeter = meter("The link", " reserved");
const linkFlow = make("p", "quiet");
find("link").append(linkMeter.element, linkFlow);

const sites = find("sites");
const listSites = list(sites, (/** @type {SiteState} */ state) => state.site.name, siteView);
const listCoordinators = list(find("coordinators"), ({ name }) => name, coordinatorView);

/**
 * @param {Overview} overview
 * @param {ClusterEvent[]} copies
 */
export function showSites({ node, status, demo }, copies) {
  const { link, nodes, leader } = status;
  const settings = `policy ${status.policy} · at least ${count(status.copies, "copy", "copies")} of each title`;
  setText(find("settings"), status.policy ? settings : "");

  linkMeter.update(link.reserved_bps, link.capacity_bps);
  const isCut = demo !== null && demo.is_cut;
  const flow = status.link_used_bps ? `${rate(status.link_used_bps)} is crossing now` : "Nothing is crossing";
  setText(linkFlow, isCut ? "It is cut. Viewers play on for as long as their leads last, and then wait." : flow);
  find("cluster").classList.toggle("cut", isCut);

  const busiestBps = Math.max(1, ...nodes.flatMap((site) => [site.uplink, site.downlink]).map(reserved));
  listSites(nodes.map((site) => {
    return { site, isHere: site.name === node, busiestBps, copies: copies.filter((copy) => copy.node === site.name) };
  }));
  arrange();
  listCoordinators(status.coordinators.map(({ name, up }) => {
    return { name, role: name === leader ? "leader" : !leader ? "unknown" : up ? "follower" : "down" };
  }));
}

/** Sites that do not fit in one row cannot all hang from the link's own box. */
function arrange() {
  const tops = [...sites.children].map((site) => site.getBoundingClientRect().top);
  const drop = tops.length ? tops[tops.length - 1] - tops[0] : 0;
  sites.classList.toggle("stacked", drop > 0);
  sites.style.setProperty("--drop", `${drop}px`);
}

/** @param {Budget} budget */
function reserved(budget) {
  return budget.reserved_bps;
}

/**
 * @param {string} label
 * @param {string} [suffix]
 */
function meter(label, suffix = "") {
  const [figure, fill] = [make("span"), make("div")];
  const element = make("div", "meter", make("p", "", make("span", "", label), figure), make("div", "track", fill));
  /** @type {(used: number, capacity: number | null) => void} */
  const update = (used, capacity) => {
    const share = capacity ? Math.min(1, used / capacity) : 0;
    // A leader that has never heard from a node gives its capacities as zero.
    const whole = capacity ? ` of ${rate(capacity)}` : "";
    setText(figure, `${rate(used)}${whole}${suffix}${capacity === null ? ", no limit" : ""}`);
    fill.style.width = used && capacity ? `max(3px, ${100 * share}%)` : "0";
    element.classList.toggle("full", share >= NEARLY_FULL);
  };
  return { element, update };
}

/**
 * The video that goes one way between a site and the link. The more there is, the thicker its line.
 * @param {"sends" | "receives"} direction
 */
function lane(direction) {
  const [line, figure] = [make("span", "line"), make("strong")];
  const element = make("p", `lane ${direction}`, line, make("span", "", `${direction} `, figure));
  /** @type {(budget: Budget, busiestBps: number) => void} */
  const update = ({ reserved_bps: bps, capacity_bps: capacity }, busiestBps) => {
    element.classList.toggle("flowing", bps > 0);
    line.style.width = `${2 + Math.round(6 * bps / busiestBps)}px`;
    setText(figure, (bps ? rate(bps) : "nothing") + (capacity ? ` of ${rate(capacity)}` : ""));
  };
  return { element, update };
}

/** @param {SiteState} first */
function siteView({ site: { name } }) {
  const [sends, receives, power] = [lane("sends"), lane("receives"), powerSwitch(name)];
  const [load, storage, leads] = [meter("Load"), storageView(), leadsView()];
  load.element.classList.add("load");
  const [title, state, here] = [make("a", "", name), make("span"), make("span", "quiet", "this page")];
  const [streams, replicas, copying] = [tally(), tally(), tally()];
  const [disks, diskNote, incoming] = [make("span", "disks"), make("span"), make("p", "incoming")];
  const listDisks = list(disks, (/** @type {Disk} */ disk) => disk.path, diskView);
  const [lineNote, rulesNote] = [make("span"), make("span")];
  const rules = make("p", "disk-row", make("span", "", "Rules"), rulesNote);

  const card = make("div", "card",
    make("header", "", make("h3", "", title), state, here, power.element),
    make("div", "tallies", streams.element, replicas.element, copying.element),
    load.element,
    storage.element,
    leads.element,
    make("p", "disk-row", make("span", "", "Disks"), disks, diskNote),
    make("p", "disk-row", make("span", "", "Line"), lineNote),
    rules,
    incoming);
  const element = make("li", "", make("div", "lanes", sends.element, receives.element), card);

  /** @param {SiteState} latest */
  const update = ({ site, isHere, busiestBps, copies }) => {
    const isDown = site.state === "down";
    const href = !isHere && !isDown && dashboardOf(site);
    if (href) Object.assign(title, { href, title: `Open the dashboard on ${name}` });
    else ["href", "title"].forEach((attribute) => title.removeAttribute(attribute));

    const isAway = isDown && site.edge;
    element.className = `site ${site.state}${isAway ? " away" : ""}`;
    const word = isAway ? "away" : !isDown && site.unreachable_at ? "unreachable" : site.state;
    state.className = `badge ${isAway ? "" : word === "up" ? "good" : word === "draining" ? "warning" : "bad"}`;
    setText(state, site.edge ? `edge, ${word}` : word);
    here.hidden = !isHere;
    power.update();

    sends.update(site.uplink, busiestBps);
    receives.update(site.downlink, busiestBps);
    streams.update(site.streams, "stream", "streams");
    replicas.update(site.replicas, "title", "titles");
    const arriving = site.copies_in > 0 ? copies : [];
    copying.update(site.copies_in, "copy coming", "copies coming");
    load.update(site.bandwidth.reserved_bps, site.bandwidth.capacity_bps);
    storage.update(site);
    leads.update(site);

    listDisks(site.disks);
    setText(diskNote, isDown ? "not known" : diskSummary(site));
    setText(lineNote, isDown ? "not known" : lineSummary(site.line));
    setText(rulesNote, rulesSummary(site));
    rules.hidden = !rulesNote.textContent;
    incoming.title = arriving.map((copy) => `${copy.title} from ${copy.source}`).join(", ");
    setText(incoming, incoming.title && `↓ ${incoming.title}`);
  };
  return { element, update };
}

function tally() {
  const [figure, noun] = [make("strong"), make("span")];
  const element = make("p", "", figure, " ", noun);
  /** @type {(amount: number, one: string, many: string) => void} */
  const update = (amount, one, many) => {
    element.classList.toggle("zero", amount === 0);
    setText(figure, amount.toLocaleString("en"));
    setText(noun, amount === 1 ? one : many);
  };
  return { element, update };
}

function diskView() {
  const element = make("span");
  element.setAttribute("role", "img");
  /** @param {Disk} disk */
  const update = ({ path, state, note }) => {
    Object.assign(element, { className: `disk ${state}`, title: `${path}: ${note || state}` });
  };
  return { element, update };
}

/** @param {Site} site */
function diskSummary({ disks, can_lose_disks: margin }) {
  const states = disks.map((disk) => disk.state).filter((state) => state !== "ok");
  const parts = [...new Set(states)].map((state) => `${states.filter((one) => one === state).length} ${state}`);
  const health = parts.join(", ") || `${disks.length} ok`;
  return margin === null ? health : `${health}; can lose ${margin || "none"}`;
}

/** @param {Site} site */
function rulesSummary({ line: { quota_left_bytes: left }, line_rules: { downlink, uplink, fill, quota } }) {
  const ofQuota = quota && (left === null ? quota : `${size(left)} left of ${quota}`);
  const rules = [ofQuota, fill && `fills ${fill}`, downlink && `in ${downlink}`, uplink && `out ${uplink}`];
  return rules.filter(Boolean).join("; ");
}

/** @param {Site["line"]} line */
function lineSummary({ rtt_ms: millis, measured_downlink_bps: bps }) {
  if (millis === null) return "not measured";
  return `${millis || "<1"}\u00a0ms${bps === null ? "" : `, carries ${rate(bps)}`}`;
}

/** @param {{name: string, role: string}} first */
function coordinatorView({ name }) {
  const [label, power] = [make("span"), powerSwitch(name)];
  const element = make("li", "", make("strong", "", name), label, power.element);
  /** @param {{name: string, role: string}} latest */
  const update = ({ role }) => {
    element.className = role;
    setText(label, role);
    power.update();
  };
  return { element, update };
}
