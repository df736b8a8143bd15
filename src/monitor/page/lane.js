// Lanes, with what was measured beside what the models predicted; and the classes' delays.

import { el, facts } from "./dom.js";
import { bytes, count, number, optional, percent, seconds, signed } from "./format.js";
import { bars, distributions, key } from "./plot.js";

/** @type {[Quantity, string, Format][]} */
const QUANTITIES = [
  ["packets_per_frame", "Packets a frame", number],
  ["wait_mean", "Mean wait", seconds],
  ["wait_p99", "p99 wait", seconds],
  ["timer_ratio", "By timer", percent],
];

/** @type {[Distribution, string, string, Format][]} */
const DISTRIBUTIONS = [
  ["wait", "Wait", "share of packets up to", seconds],
  ["frame_size", "Frame size", "share of frames up to", bytes],
  ["frame_gap", "Gap between frames", "share up to", seconds],
];

/**
 * @param {Peer} peer
 * @param {Lane} lane
 * @param {Class} settings
 */
export function laneCard(peer, lane, settings) {
  const report = lane.window;
  const limits = [
    settings.policy,
    lane.max_wait ? seconds(lane.max_wait) : null,
    bytes(lane.max_size),
  ];
  const title = el(
    "div.title",
    el("h3", `${peer.name} / ${lane.class}`),
    el("span.tag", limits.filter(Boolean).join(" · ")),
    settings.priority !== 0 && el("span.tag", `priority ${settings.priority}`),
    report?.unstable ? el("span.tag.bad", `unstable: ${report.unstable}`) : null,
    el("small.note", report ? describe(report) : "No window has been measured"),
  );
  return el(
    "div.card.lane",
    title,
    ...(report ? comparison(report) : []),
    laneFacts(lane, settings),
  );
}

/** @param {LaneReport} report */
function describe({ packets, span, stale, age, predicted }) {
  const note = stale ? `, ${seconds(age)} ago` : predicted.length ? "" : ", no prediction";
  return `${count(packets)} packets in ${seconds(span)}${note}`;
}

/** @param {LaneReport} report */
function comparison({ observed, predicted }) {
  /** @type {Source[]} */
  const sources = [{ ...observed, model: "observed", error: {} }, ...predicted];
  const plots = DISTRIBUTIONS.map(([name, title, meaning, format]) => {
    const series = sources.map((source) => ({ name: source.model, points: source[name] }));
    return distributions([el("b.name", title), meaning], series, format);
  });
  const rows = sources.map((source) => {
    const cells = QUANTITIES.map(([name, , format]) => {
      const error = source.error[name];
      const tone = Math.abs(error ?? 0) > 0.2 ? "bad" : "";
      return el(
        "td",
        optional(source[name], format) ?? "–",
        el(`small.error.${tone}`, optional(error, signed)),
      );
    });
    return el("tr", el("td", key(source.model)), ...cells);
  });
  const header = el("tr", el("th"), ...QUANTITIES.map(([, title]) => el("th", title)));
  return [el("div.plots", ...plots), el("div.scroll", el("table.scores", header, ...rows))];
}

/**
 * @param {Lane} lane
 * @param {Class} settings
 */
function laneFacts(lane, settings) {
  const traffic = lane.window?.traffic;
  const compressed = settings.compress && lane.record_bytes > 0;
  return facts({
    Arrivals: optional(traffic?.rate, (rate) => `${number(rate)}/s`),
    "Mean record": optional(traffic?.size_mean, bytes),
    "Gap SCV": optional(traffic?.gap_scv, number),
    Hurst: optional(traffic?.hurst, number),
    Waiting: count(lane.queued_packets),
    "Awaiting confirmation": settings.reliable && count(lane.awaiting_confirmation),
    Late: count(lane.late),
    Buffer: bytes(settings.buffer),
    "Buffer needed": optional(lane.window?.advised_buffer, bytes),
    Overflow: optional(lane.window?.overflow_ratio, percent),
    "Compressed to": compressed && percent(lane.compressed_bytes / lane.record_bytes),
    "Frames without the model": lane.fallback_frames > 0 && count(lane.fallback_frames),
    Parity: settings.repair && bytes(lane.parity_bytes),
  });
}

/** @param {Class} settings */
export function classCard({ name, delay }) {
  const packets = delay.counts.reduce((sum, each) => sum + each, 0);
  if (packets === 0) return null;
  const caption = [el("b.name", name), `mean ${seconds(delay.sum / packets)}`];
  return el("div.card", bars(caption, delay, seconds));
}
