// The node as a whole: what needs attention, what it saves, its peers, and what it dropped.

import { el, facts } from "./dom.js";
import { bits, bytes, count, joules, number, optional, percent, seconds } from "./format.js";
import { key, lines, roundUp } from "./plot.js";

/** @typedef {{ time: number, native: number, uplink: number, received: number }} Reading */

/** The seconds of traffic that are plotted. */
export const HISTORY = 60;

/** @param {Status} status */
export function alerts({ reload, peers, state_dir }) {
  const down = peers.filter((peer) => peer.health === "down").map((peer) => peer.name);
  const others = down.length > 3 ? ` and ${count(down.length - 3)} more` : "";
  const overloads = peers.flatMap((peer) => {
    const [rate, needed] = [peer.rate ?? peer.estimated_rate, peer.offered_rate];
    if (!rate || !needed || needed <= rate) return [];
    return [`${peer.name} has ${bits(rate)} and needs ${bits(needed)}.`];
  });
  return [
    reload.error !== null &&
      warning("Reload failed", `The old configuration stays. ${reload.error}`),
    down.length > 0 && warning("Down", `Packets wait for ${down.slice(0, 3).join(", ")}${others}.`),
    overloads.length > 0 && warning("Above the link's rate", overloads.slice(0, 3).join(" ")),
    ...(state_dir ? spoolAlerts(state_dir) : []),
  ];
}

/** @param {NonNullable<Status["state_dir"]>} state */
function spoolAlerts({ error, orphaned_packets, spools }) {
  const backlogs = spools.filter((spool) => spool.packets > 0).map(backlog);
  return [
    error !== null && warning("The disk has failed", `Spools use memory instead: ${error}.`),
    backlogs.length > 0 && warning("Backlog", backlogs.slice(0, 3).join(" ")),
    orphaned_packets > 0 &&
      warning(
        "Packets without a peer",
        `${count(orphaned_packets)} are spooled for a peer that is gone. The log says where.`,
      ),
  ];
}

/** @param {Spool} spool */
function backlog(spool) {
  const facts = [
    `${count(spool.packets)} packets of ${spool.class} are spooled for ${spool.peer}`,
    spool.limit !== null && `the spool is ${percent(spool.bytes / spool.limit)} full`,
    spool.oldest_age !== null && `the oldest is ${seconds(spool.oldest_age)} old`,
    spool.drain_time !== null && `sending them will take about ${seconds(spool.drain_time)}`,
  ];
  return `${facts.filter(Boolean).join("; ")}.`;
}

/**
 * @param {string} title
 * @param {string} text
 */
export function warning(title, text) {
  return el("p.alert", el("b", title), text);
}

/** @param {Status} status */
export function tiles({ savings, packets, peers }) {
  const up = peers.filter((peer) => peer.health === "up").length;
  const ratio = savings.native_bytes ? savings.bytes / savings.native_bytes : null;
  const loss = ratio !== null && ratio < 0;
  return el(
    "div.tiles",
    tile(
      loss ? "Extra bytes: a loss" : "Bytes saved",
      optional(ratio && Math.abs(ratio), percent),
      ratio === null
        ? "Nothing sent yet"
        : `${bytes(savings.uplink_bytes)} sent for ${bytes(savings.native_bytes)}`,
      ratio === null ? "" : loss ? "bad" : "good",
    ),
    tile(
      "Packets a message",
      savings.native_packets ? number(savings.native_packets / savings.uplink_packets) : null,
      `${count(savings.native_packets)} sent in ${count(savings.uplink_packets)}`,
    ),
    tile(
      "Dropped",
      count(packets.dropped),
      `of ${count(packets.in + packets.received)} packets`,
      packets.dropped ? "bad" : "",
    ),
    tile(
      "Peers up",
      `${count(up)} of ${count(peers.length)}`,
      `${count(packets.queued + packets.spooled)} packets waiting`,
      peers.some((peer) => peer.health === "down") ? "bad" : "",
    ),
  );
}

/**
 * @param {string} label
 * @param {string | null} value
 * @param {string} detail
 */
function tile(label, value, detail, tone = "") {
  return el(
    "div.card.tile",
    el("small", label),
    el(`b.${tone}`, value ?? "–"),
    el("small", detail),
  );
}

/** @param {Reading[]} readings In bytes a second. */
export function throughput(readings) {
  const now = readings.at(-1);
  const series = /** @type {const} */ (["native", "uplink", "received"]).map((name) => ({
    name,
    filled: name !== "received",
    points: readings.map((r) => /** @type {Point} */ ([r.time - (now?.time ?? 0), 8 * r[name]])),
  }));
  const top = Math.max(1000, ...series.flatMap(({ points }) => points.map(([, rate]) => rate)));
  /** @type {(rate?: number) => string} */
  const latest = (rate) => (rate === undefined ? "" : ` ${bits(8 * rate)}`);
  const caption = [
    el("b.name", "Uplink"),
    key("native", `without Sheaf${latest(now?.native)}`),
    " ",
    key("uplink", `sent${latest(now?.uplink)}`),
    " ",
    key("received", `received${latest(now?.received)}`),
  ];
  const time = {
    from: -HISTORY,
    to: 0,
    format: (/** @type {number} */ t) => (t ? `${-t} s ago` : "now"),
  };
  return el("div.card", lines(caption, series, time, { from: 0, to: roundUp(top), format: bits }));
}

/** @param {Peer} peer */
export function peerCard(peer) {
  const { savings } = peer;
  const tone = { up: "good", down: "bad", idle: "" }[peer.health];
  const saved = savings.native_bytes > 0 && percent(savings.bytes / savings.native_bytes);
  return el(
    "div.card",
    el("div.title", el("h3", peer.name), el(`span.tag.health.${tone}`, peer.health)),
    facts({
      Saved: saved && el(savings.bytes < 0 ? "span.bad" : "span", saved),
      Sent: bytes(savings.uplink_bytes),
      Control: bytes(peer.control_bytes),
      Received: bytes(peer.received_bytes),
      "Round trip": optional(peer.round_trip, seconds),
      "Frames lost": count(peer.frames_lost),
      Repaired: peer.frames_repaired > 0 && count(peer.frames_repaired),
      "Path MTU": count(peer.path_mtu),
      Handshake: optional(peer.handshake_age, (age) => `${seconds(Math.ceil(age))} ago`),
      Flows: count(peer.flows),
      [peer.estimated_rate ? "Estimated rate" : "Rate"]: optional(
        peer.rate ?? peer.estimated_rate,
        bits,
      ),
      "Queue on the path": optional(peer.queue_delay, seconds),
      "Energy saved": saved && `≈ ${joules(savings.joules)}`,
    }),
  );
}

/**
 * @param {string} title
 * @param {Reason[]} all
 */
export function reasons(title, all) {
  const seen = all.filter((each) => each.count > 0).sort((a, b) => b.count - a.count);
  const rows = seen.map((each) =>
    el("tr", el("td", each.reason, el("small", each.explanation)), el("td.bad", count(each.count))),
  );
  const body = rows.length > 0 ? el("table.reasons", ...rows) : el("small", "None.");
  return el("div.card", el("h3", title), body);
}
