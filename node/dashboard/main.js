// Asks the node for the cluster's state every second, and hands it to the panels.

import * as api from "./api.js";
import { showDemo } from "./demo.js";
import { find } from "./dom.js";
import { copiesInFlight, refreshEvents } from "./events.js";
import { showHealth, showLocked, showLost } from "./health.js";
import { refreshLibrary } from "./library.js";
import { refreshPins } from "./pins.js";
import { refreshPlayer } from "./player.js";
import { showSites } from "./sites.js";
import { askForToken, currentToken, setToken } from "./token.js";
import { latestSampleMs, showTrends } from "./trends.js";
import "./uploads.js";

const REFRESH_EVERY_MS = 1000;

/** Whether the cluster has turned out to be private. */
let needsToken = false;

async function refresh() {
  const token = currentToken();
  if (needsToken && !token) return showLocked();

  try {
    const overview = await api.overview(token, latestSampleMs());
    find("main").hidden = false;
    showHealth(overview);
    showDemo(overview);
    showSites(overview, copiesInFlight());
    showTrends(overview);
    // These need the leader, and may have to wait for one. The picture does not wait with them.
    [refreshEvents, refreshLibrary, refreshPins, refreshPlayer].forEach((refreshPanel) => refreshPanel(overview));
  } catch (cause) {
    if (!api.hasStatus(cause, 401)) return showLost(cause);
    needsToken = true;
    if (token === currentToken()) setToken("");
    showLocked();
    if (!currentToken()) askForToken("This cluster is private, so even looking at it needs the token.");
  }
}

async function keepRefreshing() {
  if (!document.hidden) await refresh();
  setTimeout(keepRefreshing, REFRESH_EVERY_MS);
}

keepRefreshing();
