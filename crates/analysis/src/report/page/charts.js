// The panels with lines and bars.
"use strict";

/** For the quantiles that `stream.rs` gives. */
const QUANTILES = ["p1", "p10", "p25", "p50", "p75", "p90", "p95", "p99", "p99.9", "p99.99", "max"];
/** Okabe and Ito's, which stay apart for the colour-blind, and then some more. */
const PALETTE = ["#2b83d3", "#e8871e", "#1fa37a", "#cc79a7", "#8f72d8", "#56b4e9", "#b9a41c", "#d9534f", "#8a939e"];

/**
 * Reads and writes always have the first two.
 * @type {(sides: Side[], op: string) => string}
 */
function opColor(sides, op) {
  const ops = [...new Set(["read", "write", ...sides.flatMap(({ stream }) => stream.ops.map(([name]) => name))])];
  return PALETTE[Math.min(ops.includes(op) ? ops.indexOf(op) : Infinity, PALETTE.length - 1)];
}

/** @type {(sides: Side[], ask: Ask) => Drawing} */
function drawLoad(sides, ask) {
  const isTimed = sides.some(({ stream }) => stream.load.ops.some((op) => op.latency_ns.length));
  const measure = ask("Show", ["IOPS", "throughput", ...(isTimed ? ["mean latency"] : [])]);
  const [isBytes, isLatency] = [measure === "throughput", measure === "mean latency"];
  const format = isLatency ? duration : isBytes ? (/** @type {number} */ rate) => `${bytes(rate)}/s` : number;
  const isStacked = sides.length === 1 && !isLatency;

  const lines = sides.flatMap((side) => {
    const { columns: { step_ns, count }, ops } = side.stream.load;
    const endNs = Math.max(side.input.duration_ns, 1);
    return ops.flatMap((op) => {
      const values = isLatency ? op.latency_ns : (isBytes ? op.bytes : op.requests).map((total, column) => total / columnSeconds(side, side.stream.load.columns, column));
      const points = values.map((value, column) => [column * step_ns, value]);
      return values.some(Boolean) ? [{ side, op: op.name, points: [...points, [endNs, values[count - 1]]] }] : [];
    });
  });
  const look = { step: "end", ...(isStacked ? { stack: "all", areaStyle: { opacity: 0.85 }, lineStyle: { width: 0 } } : {}) };
  const series = lines.map(({ side, op, points }) =>
    line(side, op, opColor(sides, op), points, { lineStyle: { width: 1.3, type: side.index ? [3, 2] : "solid" }, ...look }));

  const peak = greatest(lines.flatMap(({ points }) => points.map(([, value]) => value ?? 0)));
  const interval = 2 ** Math.ceil(Math.log2(peak / 4));
  const binary = isBytes && peak ? { interval, max: (/** @type {{max: number}} */ { max }) => roundUp(max, interval) } : {};
  const [endNs, stepNs] = [greatest(sides.map(({ input }) => input.duration_ns)) || 1, sides[0].stream.load.columns.step_ns];
  const hasPhases = sides.some(({ stream }) => stream.load.phases.length);
  const hasLosses = sides.some(({ stream }) => stream.load.losses.length);
  const heading = (/** @type {number} */ ns) => {
    const phase = sides[0].stream.load.phases[Math.floor(ns / stepNs)] ?? null;
    return elapsed(ns, stepNs) + (phase === null ? "" : `, ${sides[0].prefix}phase ${phase + 1}`);
  };
  return {
    note: `Means over ${duration(stepNs)}${isStacked ? ", stacked" : ""}. `
      + (hasPhases ? "The strip above shows the phases. " : "") + (hasLosses ? "Red shading marks where requests were lost." : ""),
    plots: [{
      grid: grid({ top: hasPhases ? 36 + 12 * sides.length : 36 }),
      legend: legend({ data: lines.map(({ side, op }) => side.prefix + op), ...(isStacked ? { icon: "roundRect" } : {}) }),
      tooltip: seriesTooltip(heading, format),
      xAxis: timeAxis(endNs, 10),
      yAxis: axis(isLatency ? "log" : "value", "", isBytes || isLatency ? format : compact, binary),
      series: [...series, ...sides.map(marks)],
    }],
  };
}

/**
 * The strip of phases, and shading for the chosen phase and for losses.
 * @type {(side: Side) => object}
 */
function marks({ stream: { load }, input, phase: chosen, index }) {
  const at = (/** @type {number} */ column) => Math.min(column * load.columns.step_ns, input.duration_ns);
  /** @type {(first: number, end: number, shade: string, opacity: number, top?: number, label?: string) => object[]} */
  const area = (first, end, shade, opacity, top, label) => [
    { xAxis: at(first), y: top, itemStyle: { color: shade, opacity }, label: { show: Boolean(label), formatter: label, position: "inside", fontSize: 9, color: "#fff" } },
    { xAxis: at(end), y: top && top + 10 },
  ];
  const data = load.losses.map((column) => area(column, column + 1, "#e03131", 0.25));
  load.phases.forEach((phase, first) => {
    if (phase === null || load.phases[first - 1] === phase) return;
    let end = first;
    while (load.phases[end] === phase) end += 1;
    const label = end - first > load.phases.length / (isNarrow() ? 20 : 70) ? String(phase + 1) : "";
    const shade = `hsl(${(215 + 137.5 * phase) % 360}, 30%, 48%)`;
    data.push(area(first, end, shade, chosen === null || chosen === phase ? 1 : 0.2, 28 + 12 * index, label));
    if (chosen === phase) data.push(area(first, end, shade, 0.18));
  });
  return { type: "line", data: [], markArea: { silent: true, data } };
}

/**
 * Horizontal bars of shares, with the inputs side by side.
 * @type {(sides: Side[], countsOf: (side: Side) => Counts, unit: string, totalOf?: (side: Side) => number) => object[]}
 */
function shareBars(sides, countsOf, unit, totalOf = undefined) {
  const lists = sides.map((side) => new Map(countsOf(side).filter(([, count]) => count > 0)));
  const names = [...new Set(lists.flatMap((list) => [...list.keys()]))].slice(0, 12);
  const series = sides.map((side, index) => {
    const total = totalOf?.(side) ?? sum([...lists[index].values()]);
    const data = names.map((name, row) => [(lists[index].get(name) ?? 0) / (total || 1), row, lists[index].get(name) ?? 0]);
    return bars(side.prefix + side.input.name, sideColor(side), data);
  });
  const describe = (/** @type {Hovered[]} */ points) => /** @type {[string, string[][]]} */ ([
    names[points[0].value[1]],
    points.map(({ color, seriesName, value }) => [color, seriesName, `${number(value[2])} ${unit}, ${percent(value[0])}`]),
  ]);
  return names.length ? [barPlot(names, series, tooltip("axis", describe))] : [];
}

/** @type {(name: string, shade: string, data: number[][]) => object} */
const bars = (name, shade, data) => ({
  type: "bar",
  name,
  data,
  color: shade,
  barMaxWidth: 26,
  barGap: "10%",
  encode: { x: 0, y: 1 },
  label: { show: true, position: "right", fontSize: 11, color: color("faint"), formatter: (/** @type {Hovered} */ { value }) => (value[0] ? percent(value[0]) : "") },
  labelLayout: { hideOverlap: true },
});

/** @type {(names: string[], series: object[], tooltip: object) => object} */
const barPlot = (names, series, tooltip) => ({
  grid: grid({ right: 46, top: series.length > 1 ? 30 : 8 }),
  legend: legend({ show: series.length > 1 }),
  tooltip,
  xAxis: axis("value", "", percent),
  yAxis: categoryAxis("", names, { inverse: true }),
  series,
});

/** @type {(sides: Side[]) => Drawing} */
const drawOps = (sides) => ({
  note: phaseNote(sides) + "Shares of the requests.",
  plots: shareBars(sides, ({ stream, phase }) => (phase === null ? stream.ops : stream.phases[phase]), "requests"),
});

/** @type {(sides: Side[]) => Drawing} */
const drawProcesses = (sides) => ({
  note: wholeNote(sides) + "Shares of the requests.",
  plots: shareBars(sides, ({ stream }) => stream.processes, "requests", ({ stream }) => sum(stream.ops.map(([, count]) => count))),
});

/** @type {(sides: Side[]) => Drawing} */
const drawContent = (sides) => ({
  note: wholeNote(sides) + "4 KiB blocks, by whether their content had been read or written before.",
  plots: shareBars(sides, ({ stream }) => stream.content, "blocks"),
});

/** @type {(sides: Side[]) => Drawing} */
function drawSizes(sides) {
  const ops = ["read", "write"];
  const counts = sides.map((side) => project(side, ["op", "size"]).filter(([[op]]) => ops.includes(op.label)));
  const sizes = united(counts.map((list) => list.map(([[, size]]) => size)));
  const series = sides.flatMap((side, index) => {
    const total = sum(counts[index].map(([, count]) => count));
    return ops.flatMap((name) => {
      const own = counts[index].filter(([[op]]) => op.label === name);
      const data = sizes.map(({ label }, place) => [place, (own.find(([[, size]]) => size.label === label)?.[1] ?? 0) / total]);
      const shade = opColor(sides, name);
      const itemStyle = side.index ? { color: `${shade}55`, borderColor: shade, borderType: [3, 2] } : {};
      return own.length ? [{ type: "bar", name: side.prefix + name, stack: `side${index}`, barMaxWidth: 44, color: shade, itemStyle, data }] : [];
    });
  });
  const ticks = sizes.map(({ tick }) => tick);
  const plot = {
    legend: legend(),
    tooltip: seriesTooltip((place) => sizes[place].label, percent),
    xAxis: categoryAxis("", ticks, {}, everyTick(ticks)),
    yAxis: axis("value", "", percent),
    series,
  };
  const between = ticks.some((tick) => tick.startsWith(">")) ? " “>” is between that size and twice it." : "";
  return { note: cubeNote(sides) + "Shares of the reads and writes." + between, plots: sizes.length ? [plot] : [] };
}

/** @type {(sides: Side[]) => Drawing} */
function drawLatency(sides) {
  const series = sides.flatMap((side) =>
    side.stream.latency_ns.map(([op, values]) =>
      line(side, op, opColor(sides, op), values.map((ns, place) => [place, ns || null]), { showSymbol: true })));
  const plot = {
    legend: legend(),
    tooltip: seriesTooltip((place) => QUANTILES[place], duration),
    xAxis: categoryAxis("", QUANTILES, { boundaryGap: false }, everyTick(QUANTILES)),
    yAxis: axis("log", "", (ns) => (ns < 1e9 ? duration(ns) : `${number(ns / 1e9)} s`)),
    series,
  };
  return { note: wholeNote(sides) + "On a logarithmic scale.", plots: series.length ? [plot] : [] };
}

/** @type {(sides: Side[]) => Drawing} */
function drawMissRatios(sides) {
  const curves = sides.map(({ stream }) => stream.miss_ratios.map(([size, ratio]) => [Math.round(4 * Math.log2(size)) / 4, ratio]));
  const octaves = curves.flat().map(([octave]) => octave);
  const [min, max] = [2 * Math.ceil(Math.min(...octaves) / 2), roundUp(greatest(octaves), 2)];
  const size = (/** @type {number} */ octave) => bytes(2 ** octave);
  // Past its working set a curve is flat.
  const series = sides.flatMap((side, index) => curves[index].slice(-1).map(([, floor]) =>
    line(side, side.input.name, sideColor(side), [...curves[index], [max, floor]])));
  const plot = {
    legend: legend({ show: sides.length > 1 }),
    tooltip: seriesTooltip((octave) => `${size(octave)} would miss`, percent),
    xAxis: axis("value", "cache size", size, { min, max, interval: 2, splitLine: { show: false } }),
    yAxis: axis("value", "", percent, { min: 0, max: 1 }),
    series,
  };
  return { note: wholeNote(sides) + "The share of 4 KiB reads and writes that an LRU cache would miss, from empty.", plots: series.length ? [plot] : [] };
}

/** @type {(sides: Side[]) => Drawing} */
function drawPopularity(sides) {
  const known = sides.filter(({ stream }) => stream.files?.popularity.length);
  const plot = {
    legend: legend({ show: sides.length > 1 }),
    tooltip: seriesTooltip((share) => `The busiest ${percent(share)} of the files get`, percent),
    xAxis: axis("value", "the busiest files", percent, { max: 1, splitLine: { show: false } }),
    yAxis: axis("value", "", percent, { max: 1 }),
    series: known.map((side) => line(side, side.input.name, sideColor(side), side.stream.files?.popularity ?? [])),
  };
  return { note: "The share of operations that go to the busiest files of each window.", plots: known.length ? [plot] : [] };
}

/** @type {(comparison: Page["comparison"], sides: Side[]) => Drawing} */
function drawDistances(comparison, sides) {
  const pair = comparison?.streams.find(({ names }) => names.every((name, index) => name === sides[index]?.stream.key));
  const largest = Object.entries(pair?.dimensions ?? {}).sort(([, a], [, b]) => b - a).slice(0, 10);
  const series = bars("distance", color("second"), largest.map(([, distance], row) => [distance, row]));
  const describe = (/** @type {Hovered[]} */ [{ color, value }]) =>
    /** @type {[string, string[][]]} */ ([largest[value[1]][0], [[color, MEANINGS.get(largest[value[1]][0]) ?? "distance", percent(value[0])]]]);
  return {
    note: wholeNote(sides) + "The largest distances, as “iomold compare” gives them: 0% is the same, and 100% has nothing in common.",
    plots: largest.length ? [barPlot(largest.map(([name]) => name), [series], tooltip("axis", describe))] : [],
  };
}
