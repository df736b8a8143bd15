// Figures with their units, to three digits.

/** @type {Format} */
export const count = (value) => Math.round(value).toLocaleString("en");

/** @type {Format} */
export const number = (value) =>
  Math.abs(value) < 1000 ? String(Number(value.toPrecision(3))) : count(value);

/** @type {Format} */
export const percent = (ratio) => `${Number((ratio * 100).toFixed(1))} %`;

/** @type {Format} */
export const signed = (ratio) => `${ratio < -0.0005 ? "−" : "+"}${percent(Math.abs(ratio))}`;

export const bytes = scaled({ B: 1, kB: 1e3, MB: 1e6, GB: 1e9, TB: 1e12 });
export const bits = scaled({ "bit/s": 1, "kbit/s": 1e3, "Mbit/s": 1e6, "Gbit/s": 1e9 });
export const seconds = scaled({ µs: 1e-6, ms: 1e-3, s: 1, min: 60, h: 3600, d: 86400 });
export const joules = scaled({ µJ: 1e-6, mJ: 1e-3, J: 1, kJ: 1e3 });

/**
 * @param {Record<string, number>} sizes Units, rising.
 * @returns {Format}
 */
function scaled(sizes) {
  const units = Object.entries(sizes);
  return (value) => {
    const [unit, size] = units.findLast(([, size]) => Math.abs(value) >= size * 0.9995) ?? units[0];
    return value === 0 ? "0" : `${number(value / size)}\u00a0${unit}`;
  };
}

/**
 * @param {number | null | undefined} value
 * @param {Format} format
 */
export function optional(value, format) {
  return value === null || value === undefined ? null : format(value);
}
