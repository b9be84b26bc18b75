// Numbers as people read them, in the words that the terminal uses.
"use strict";

/** @type {(value: number) => string} */
const number = (value) =>
  value.toLocaleString("en-US", value >= 1000 ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: 3 });

/** @type {(value: number) => string} */
const compact = (value) => value.toLocaleString("en-US", { notation: "compact", maximumSignificantDigits: 3 });

/** @type {(share: number) => string} */
const percent = (share) => (share > 0 && share < 1e-4 ? "<0.01%" : `${number(100 * share)}%`);

/** @type {(value: number, unit: string, steps: [number, string][]) => string} */
function scaled(value, unit, steps) {
  for (const [factor, next] of steps) {
    if (Math.round(value) < factor) break;
    [value, unit] = [value / factor, next];
  }
  return `${number(value)} ${unit}`;
}

/** @type {(value: number) => string} */
const bytes = (value) => scaled(value, "B", ["KiB", "MiB", "GiB", "TiB", "PiB", "EiB"].map((unit) => [1024, unit]));

/** @type {(ns: number) => string} */
const duration = (ns) =>
  scaled(ns, ns ? "ns" : "s", [[1e3, "µs"], [1e3, "ms"], [1e3, "s"], [60, "min"], [60, "h"], [24, "d"]]);

/**
 * A time since the start, as exactly as steps of `stepNs` need.
 * @type {(ns: number, stepNs: number) => string}
 */
function elapsed(ns, stepNs) {
  if (stepNs < 1e9) return `${Number((ns / 1e9).toFixed(3))} s`;
  if (stepNs % 86400e9 === 0) return `${ns / 86400e9} d`;
  if (stepNs % 3600e9 === 0) return `${ns / 3600e9} h`;
  const seconds = Math.round(ns / 1e9);
  const [hours, minutes] = [Math.floor(seconds / 3600), Math.floor(seconds / 60) % 60];
  return `${hours}:${String(minutes).padStart(2, "0")}:${String(seconds % 60).padStart(2, "0")}`;
}

/**
 * A step on the clock that cuts `ns` into at most so many parts.
 * @type {(ns: number, parts: number) => number}
 */
function roundStep(ns, parts) {
  const decimal = [1e6, 1e7, 1e8, 1e9].flatMap((unit) => [1, 2, 5].map((times) => times * unit));
  const sexagesimal = [1e9, 60e9].flatMap((unit) => [1, 2, 5, 10, 15, 30].map((times) => times * unit));
  const hours = [1, 2, 3, 6, 12, 24, 48].map((times) => times * 3600e9);
  const step = [...decimal, ...sexagesimal, ...hours].find((step) => step * parts >= ns);
  return step ?? Math.ceil(ns / parts / 604800e9) * 604800e9;
}

/** @type {(values: number[]) => number} */
const sum = (values) => values.reduce((total, value) => total + value, 0);

/** @type {(values: number[]) => number} */
const greatest = (values) => values.reduce((most, value) => Math.max(most, value), 0);

/** @type {(value: number, step: number) => number} */
const roundUp = (value, step) => Math.ceil(value / step) * step;
