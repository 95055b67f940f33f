// The verdict at the top of the page, and the banner for when the page cannot show the truth.

import { find, make, setText } from "./dom.js";
import { count, dateAndTime, sentence, timeOfDay } from "./format.js";
import { currentToken } from "./token.js";

const RISKS_NAMED = 3;
const [badge, alerts] = [find("health"), find("alerts")];

/** @type {{overview: Overview, atMs: number} | null} */
let lastSeen = null;

/**
 * The dashboard of another node, or null if that node has no web address.
 * @param {Site} site
 */
export function dashboardOf(site) {
  if (!/^https?:\/\//.test(site.url)) return null;
  // The demo's nodes are all on this machine, and its token is in the address that it printed.
  const handOn = lastSeen && lastSeen.overview.demo && currentToken();
  return `${site.url.replace(/\/+$/, "")}/${handOn ? `#token=${handOn}` : ""}`;
}

/** @param {Overview} overview */
export function showHealth(overview) {
  const { node, status } = overview;
  lastSeen = { overview, atMs: Date.now() };
  document.body.classList.remove("lost");
  document.title = `Matinee · ${node}`;
  setText(find("here"), `${overview.demo ? "demo, " : ""}seen from ${node}`);

  if (!status.leader) {
    showVerdict("bad", "No leader");
    const age = status.as_of_unix_s ? `as of ${dateAndTime(1000 * status.as_of_unix_s)}` : "as it last knew them";
    return showAlert("bad", `${node} finds no leader.`, "Streams go on, and the titles that are here still play. " +
      `The rest needs more than half of the coordinators. The sites and the library are shown ${age}.`);
  }

  const troubles = troublesOf(status);
  showVerdict(troubles.length ? "warning" : "good", troubles.join(" · ") || "Healthy");
  showRisks(status);
  showAlert();
}

/** @param {unknown} cause */
export function showLost(cause) {
  document.body.classList.add("lost");
  showVerdict("bad", "Not connected");
  if (!lastSeen) return showAlert("bad", "The cluster cannot be shown.", `${sentence(cause)} Trying again.`);

  const { overview: { node, status }, atMs } = lastSeen;
  const links = status.nodes.filter((site) => site.name !== node && site.state !== "down").flatMap((site) => {
    const href = dashboardOf(site);
    return href ? [" ", Object.assign(make("a", "", `Open ${site.name}`), { href })] : [];
  });
  const text = `${sentence(cause)} What you see is from ${timeOfDay(atMs)}, and the page keeps trying.`;
  showAlert("bad", `This page has lost its node, ${node}.`, text, ...links.slice(0, 10));
}

export function showLocked() {
  find("main").hidden = true;
  showVerdict("warning", "Private");
  showAlert("warning", "This cluster is private.", "Enter its token to see it.");
}

/** @param {Status} status */
function troublesOf({ nodes: sites, coordinators, titles_at_risk: atRisk }) {
  const nodes = sites.filter((site) => !site.edge || site.state !== "down");
  const disks = nodes.filter((site) => site.state !== "down").flatMap((site) => site.disks);
  /** @type {(all: {state: string}[], noun: string, state: string) => [number, string, string]} */
  const inState = (all, noun, state) => [all.filter((one) => one.state === state).length, noun, state];
  /** @type {[number, string, string][]} */
  const tallies = [
    inState(nodes, "node", "down"),
    [unreachable(nodes).length, "node", "unreachable"],
    inState(nodes, "node", "draining"),
    [coordinators.filter((coordinator) => !coordinator.up).length, "coordinator", "down"],
    ...["failed", "missing", "rebuilding"].map((state) => inState(disks, "disk", state)),
    [nodes.reduce((sum, site) => sum + site.degraded, 0), "replica", "degraded"],
    [nodes.reduce((sum, site) => sum + site.stranded, 0), "replica", "stranded"],
    [damagedOn(nodes).length, "title", "damaged"],
    [nodes.reduce((sum, { parts }) => sum + (parts ? parts.waiting_viewers : 0), 0), "viewer", "waiting"],
    [atRisk, "title", "at risk"],
  ];
  const found = tallies.filter(([amount]) => amount > 0);
  return found.map(([amount, noun, state]) => `${count(amount, noun)} ${state}`);
}

/** @param {Site[]} nodes */
function unreachable(nodes) {
  return nodes.filter((site) => site.state !== "down" && site.unreachable_at);
}

/** @param {Site[]} nodes */
function damagedOn(nodes) {
  return [...new Set(nodes.flatMap((site) => site.damaged))];
}

/** @param {Status} status */
function showRisks({ nodes, at_risk: worst, titles_at_risk: all, can_lose_nodes: margin }) {
  const named = worst.slice(0, RISKS_NAMED).map((risk) => `${risk.title} (${risk.replicas} of ${risk.copies})`);
  const more = all > named.length ? `, and ${(all - named.length).toLocaleString("en")} more` : "";
  const damaged = damagedOn(nodes).join(", ");
  const lines = [
    all && `Short of copies: ${named.join(", ")}${more}.`,
    damaged && `Damaged: ${damaged}.`,
    ...unreachable(nodes).map((site) => `No other node reaches ${site.name} at ${site.unreachable_at}.`),
    ...nodes.flatMap((site) => site.disks.map((disk) => disk.note && `${disk.path} at ${site.name}: ${disk.note}.`)),
  ];
  setText(find("risks"), lines.filter(Boolean).join(" "));
  const spare = margin ? count(margin, "node") : "no node";
  setText(find("margin"), margin === null ? "" : `The library can lose ${spare}.`);
}

/**
 * @param {string} tone
 * @param {string} text
 */
function showVerdict(tone, text) {
  badge.className = `badge ${tone}`;
  setText(badge, text);
}

/**
 * With no arguments, takes the banner away.
 * @param {string} [tone]
 * @param {string} [heading]
 * @param {...(Node | string)} rest
 */
function showAlert(tone, heading, ...rest) {
  if (!heading) return alerts.replaceChildren();
  const banner = make("p", `alert ${tone}`, make("strong", "", heading), " ", ...rest);
  if (banner.textContent !== alerts.textContent) alerts.replaceChildren(banner);
}
