// Polls the node and lays out the page.

import { el, patch } from "./dom.js";
import { count, seconds } from "./format.js";
import { classCard, laneCard } from "./lane.js";
import { alerts, HISTORY, peerCard, reasons, throughput, tiles, warning } from "./node.js";

/** Of peers and of lanes. The filter reaches the rest. */
const MOST_SHOWN = 12;
/** A large hub is asked less often than every second, as the page may be on the metered link. */
const BYTES_A_SECOND = 100_000;
const URGENCY = { down: 2, up: 1, idle: 0 };
const PATIENCE_MS = 20_000;

/** @type {(selector: string) => HTMLElement} */
const part = (selector) => /** @type {HTMLElement} */ (document.querySelector(selector));
const filter = /** @type {HTMLInputElement} */ (part("#filter"));

/** @type {Status | undefined} */
let current;
/** @type {import("./node.js").Reading[]} */
let readings = [];
let paused = false;
let unreachable = false;

async function poll() {
  let interval = 1;
  if (!current || !(paused || document.hidden)) {
    try {
      const response = await fetch("status.json", { signal: AbortSignal.timeout(PATIENCE_MS) });
      const body = await response.text();
      remember(JSON.parse(body));
      interval = Math.max(1, body.length / BYTES_A_SECOND);
      unreachable = false;
    } catch {
      unreachable = true;
    }
    draw();
  }
  setTimeout(poll, interval * 1000);
}

/** @param {Status} next */
function remember(next) {
  const [before, time] = [current, next.uptime];
  current = next;
  if (!before || time === before.uptime) return;
  /** @type {(total: (status: Status) => number) => number} */
  const rate = (total) => Math.max(0, total(next) - total(before)) / (time - before.uptime);
  readings.push({
    time,
    native: rate(({ savings }) => savings.native_bytes),
    uplink: rate(({ savings }) => savings.uplink_bytes),
    received: rate(({ peers }) => peers.reduce((sum, peer) => sum + peer.received_bytes, 0)),
  });
  const restarted = time < before.uptime;
  readings = restarted ? [] : readings.filter((reading) => reading.time >= time - HISTORY);
}

function draw() {
  const live = part("#live");
  live.textContent = paused ? "Paused" : unreachable ? "No answer" : "Live";
  live.className = paused ? "" : unreachable ? "bad" : "good";
  const silence = unreachable && warning("No answer", "The node cannot be reached. Still trying.");
  part("main").classList.toggle("outdated", unreachable);
  patch(part("main"), el("main", silence, ...(current ? sections(current) : [])));
  if (!current) return;
  part("#about").textContent = `${current.version} · up ${seconds(Math.ceil(current.uptime))}`;
  filter.hidden = current.peers.length < 2 && current.classes.length <= MOST_SHOWN && !filter.value;
}

/** @param {Status} status */
function sections(status) {
  /** @type {(name: string) => boolean} */
  const wanted = (name) => name.toLowerCase().includes(filter.value.trim().toLowerCase());
  const peers = status.peers
    .filter((peer) => wanted(peer.name) || peer.lanes.some((lane) => wanted(lane.class)))
    .sort((a, b) => URGENCY[b.health] - URGENCY[a.health]);
  const lanes = peers
    .flatMap((peer) => peer.lanes.map((lane) => ({ peer, lane })))
    .filter(({ peer, lane }) => wanted(peer.name) || wanted(lane.class))
    .sort((a, b) => magnitude(b.lane) - magnitude(a.lane));
  const peerCards = peers.slice(0, MOST_SHOWN).map(peerCard);
  const laneCards = lanes.slice(0, MOST_SHOWN).map(({ peer, lane }) => {
    const settings = status.classes.find((each) => each.name === lane.class);
    return settings ? laneCard(peer, lane, settings) : null;
  });
  const classCards = status.classes.map(classCard).filter(Boolean);
  const alone = status.peers.length === 1;
  return [
    ...alerts(status),
    el(
      "div.stack",
      tiles(status),
      el("div.pair", throughput(readings), alone && (peerCards[0] ?? null)),
    ),
    !alone && section("Peers", shown(peers.length), el("div.pair", ...peerCards)),
    lanes.length > 0 &&
      section(
        "Lanes",
        shown(lanes.length) ?? "the latest window, against predictions made from the one before",
        el("div.stack", ...laneCards),
      ),
    classCards.length > 0 &&
      section("Delay", "by class, since the start", el("div.pair.small", ...classCards)),
    section(
      "Losses",
      "since the start",
      el(
        "div.pair",
        reasons("Packets dropped", status.dropped),
        reasons("Messages rejected", status.rejected),
      ),
    ),
  ];
}

/**
 * Watched lanes come first, then the busiest, coarsely so that cards keep their places.
 * @param {Lane} lane
 */
function magnitude(lane) {
  return (lane.window ? 100 : 0) + Math.floor(Math.log10(lane.packets_sent + 1));
}

/** @param {number} total */
function shown(total) {
  return total > MOST_SHOWN ? `${MOST_SHOWN} of ${count(total)}; filter to see others` : null;
}

/**
 * @param {string} title
 * @param {string | null} note
 * @param {Node} body
 */
function section(title, note, body) {
  return el("section", el("h2", title, el("small", note)), body);
}

filter.addEventListener("input", draw);
part("#live").addEventListener("click", () => {
  paused = !paused;
  draw();
});
poll();
