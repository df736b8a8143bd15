// Plots, drawn in a unit square that the style sheet stretches.

import { el, svg } from "./dom.js";
import { percent } from "./format.js";

/** @typedef {{ name: string, points: Point[], filled?: boolean }} Series */
/** @typedef {{ from: number, to: number, format: Format }} Axis */

/**
 * Cumulative distributions: the first is measured, and the others are laid over it.
 * @param {Content[]} caption
 * @param {Series[]} series
 * @param {Format} format
 */
export function distributions(caption, series, format) {
  const [measured, ...models] = series.map(({ points }) => points.at(-1)?.[0] ?? 0);
  // A model that is far out must not squeeze the measurement into a corner.
  const to = roundUp(Math.min(Math.max(measured, ...models), 2 * measured) * 1.02);
  const whole = series
    .filter(({ points }) => points.length > 0)
    .map(({ name, points }, index) => {
      const shown = points.filter(([x]) => x <= to);
      if (shown.length === points.length) shown.push([shown[shown.length - 1][0], 1], [to, 1]);
      shown.unshift([0, 0], [Math.min(points[0][0], to), 0]);
      return { name, points: shown, filled: index === 0 };
    });
  return lines(caption, whole, { from: 0, to, format }, { from: 0, to: 1, format: percent });
}

/**
 * @param {Content[]} caption
 * @param {Series[]} series
 * @param {Axis} x
 * @param {Axis} y
 */
export function lines(caption, series, x, y) {
  /** @type {(axis: Axis, value: number) => number} */
  const share = (axis, value) => (value - axis.from) / (axis.to - axis.from);
  const paths = series.flatMap(({ name, points, filled }) => {
    if (points.length === 0) return [];
    const places = points.map((at) => [share(x, at[0]), 1 - share(y, at[1])]);
    const d = `M${places.map((place) => place.map((part) => part.toFixed(4))).join("L")}`;
    const area = svg("path", { class: `area ${name}`, d: `${d}V1H${places[0][0]}Z` });
    return [...(filled ? [area] : []), svg("path", { class: name, d })];
  });
  return figure(caption, paths, ticks(x), ticks(y));
}

/**
 * The occupied buckets of a histogram, with a neighbour on each side.
 * @param {Content[]} caption
 * @param {Histogram} histogram
 * @param {Format} format
 */
export function bars(caption, { bounds, counts }, format) {
  const total = counts.reduce((sum, each) => sum + each, 0);
  const first = Math.max(counts.findIndex(Boolean) - 1, 0);
  const shares = counts.slice(first, counts.findLastIndex(Boolean) + 2).map((n) => n / total);
  // An even number of bars puts the middle label on a bound.
  if (shares.length % 2) shares.push(0);
  const [top, width] = [roundUp(Math.max(...shares)), 1 / shares.length];
  const d = shares.map((s, i) => `M${(i + 0.06) * width},1v${-s / top}h${0.88 * width}V1Z`);
  const edges = [0, 0.5, 1].map((place) => [0, ...bounds][first + place * shares.length]);
  return figure(
    caption,
    [svg("path", { class: "bars observed", d: d.join("") })],
    edges.map((edge) => (edge === undefined ? "more" : format(edge))),
    ticks({ from: 0, to: top, format: percent }),
  );
}

/**
 * A series' name beside its colour.
 * @param {string} name
 */
export function key(name, label = name) {
  return el(`span.key.${name}`, label);
}

/**
 * The next number that is round, and whose half is too.
 * @param {number} value
 */
export function roundUp(value) {
  if (!(value > 0)) return 1e-3;
  const decade = 10 ** Math.floor(Math.log10(value));
  return decade * ([1, 1.2, 1.6, 2, 2.4, 3, 4, 5, 6, 8].find((n) => n * decade >= value) ?? 10);
}

/** @param {Axis} axis */
function ticks({ from, to, format }) {
  return [from, (from + to) / 2, to].map(format);
}

/**
 * @param {Content[]} caption
 * @param {Node[]} paths
 * @param {string[]} xLabels
 * @param {string[]} yLabels
 */
function figure(caption, paths, xLabels, yLabels) {
  const grid = svg("path", { class: "grid", d: "M0,0H1M0,.5H1M0,1H1M0,0V1M.5,0V1M1,0V1" });
  const box = { viewBox: "0 0 1 1", preserveAspectRatio: "none", "aria-hidden": "true" };
  /** @type {(name: string, labels: string[]) => Node} */
  const axis = (name, labels) => el(`div.axis.${name}`, ...labels.map((text) => el("span", text)));
  const plot = el(
    "div.plot",
    axis("y", yLabels),
    svg("svg", box, grid, ...paths),
    axis("x", xLabels),
  );
  return el("figure", el("figcaption", ...caption), plot);
}
