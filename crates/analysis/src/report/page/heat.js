// The panels with heat maps. Two inputs cannot be laid over each other there, so they stand side by side.
"use strict";

/**
 * @typedef {object} Heat
 * @property {Side} side
 * @property {number[][]} cells a column, a row and a value over zero
 * @property {object | object[]} xAxis
 * @property {object} yAxis
 * @property {(cell: number[]) => string} place
 */

/**
 * Where there is no room for whole ranges, each is marked by its start.
 * @type {(categories: Category[]) => string[]}
 */
const ticksOf = (categories) => categories.map(({ tick, label }) => (categories.length <= 8 && !isNarrow() ? label : tick));

/**
 * All share one scale, which is logarithmic so that rare cells show.
 * @type {(maps: Heat[], unit: string, format: (value: number) => string, gap: number) => object[]}
 */
function heatPlots(maps, unit, format, gap) {
  const values = maps.flatMap(({ cells }) => cells.map(([, , value]) => value));
  const max = Math.log10(greatest(values));
  const min = Math.min(Math.max(-Math.log10(greatest(values.map((value) => 1 / value))), max - 5), max - 1);
  const shades = document.documentElement.dataset.theme === "dark"
    ? ["#27345c", "#2f6a9e", "#27ab98", "#9bd95a", "#fdf07a"]
    : ["#dcecf5", "#8fcbd6", "#3a9fc0", "#2b5aa6", "#1b1a5e"];
  return maps.filter(({ cells }) => cells.length).map(({ side, cells, xAxis, yAxis, place }) => ({
    title: { text: side.prefix && side.prefix + side.input.name, left: 0, top: 4, textStyle: { color: sideColor(side), fontSize: 12, width: isNarrow() ? 110 : 280, overflow: "truncate" } },
    visualMap: {
      min, max, dimension: 2, inRange: { color: shades }, orient: "horizontal", top: 0, right: 0, itemHeight: 90, itemWidth: 10,
      hoverLink: false, text: [format(10 ** max), format(10 ** min)], textStyle: { color: color("faint") },
    },
    tooltip: tooltip("item", (/** @type {Hovered} */ { color, dataIndex }) => [place(cells[dataIndex]), [[color, unit, format(cells[dataIndex][2])]]]),
    xAxis,
    yAxis,
    series: [{
      type: "heatmap",
      progressive: 0,
      itemStyle: { borderWidth: gap, borderColor: color("card") },
      data: cells.map(([column, row, value]) => [column, row, Math.max(Math.log10(value), min)]),
    }],
  }));
}

/** @type {(sides: Side[], ask: Ask) => Drawing} */
function drawPlaces(sides, ask) {
  const choices = ["reads and writes", "reads", "writes"];
  const shown = choices.indexOf(ask("Show", choices));
  const known = sides.flatMap((side) => (side.stream.places ? [{ side, ...side.stream.places }] : []));
  const maps = known.map(({ side, title, columns: { count, step_ns }, rows, base, counts }) => {
    const cells = Array.from({ length: count * rows.length }, (_, at) => {
      const [reads, writes] = counts.slice(2 * at, 2 * at + 2);
      const column = Math.floor(at / rows.length);
      const seconds = columnSeconds(side, { count, step_ns }, column);
      return [column, at % rows.length, [reads + writes, reads, writes][shown] / seconds];
    });
    const past = base ? ` past ${base}` : "";
    const every = rows.length > 16 ? 2 ** Math.ceil(Math.log2(rows.length / 10)) : 1;
    return {
      side,
      cells: cells.filter(([, , rate]) => rate > 0),
      xAxis: [categoryAxis("", Array(count).fill(""), { show: false }), timeAxis(count * step_ns, 10 / sides.length, { position: "bottom" })],
      yAxis: categoryAxis(title.toLowerCase() + past, ticksOf(rows), {}, { interval: every - 1 }),
      place: (/** @type {number[]} */ [column, row]) => `${rows[row].label}${past}, at ${elapsed(column * step_ns, step_ns)}`,
    };
  });
  const plots = heatPlots(maps, "IOPS", (rate) => `${number(rate)}/s`, 0);
  const notes = known.map(({ side, note }) => note && side.prefix + note);
  return {
    title: `${known[0]?.title} against time`,
    note: plots.length ? notes.join(" ").trim() : "There are none of those.",
    // An empty plot keeps the menu in reach.
    plots: plots.length || !known.length ? plots : [{}],
  };
}

/**
 * Shares, on axes that have both inputs' categories.
 * @type {(sides: Side[], names: string[], countsOf: (side: Side) => [Category[], number][]) => object[]}
 */
function crossPlots(sides, names, countsOf) {
  const counts = sides.map(countsOf);
  const axes = names.map((_, index) => united(counts.map((list) => list.map(([categories]) => categories[index]))));
  const [across, up] = axes.map(ticksOf);
  const [xAxis, yAxis] = [categoryAxis(names[0], across, {}, across.length <= 24 ? everyTick(across) : {}), categoryAxis(names[1], up)];
  const maps = sides.map((side, index) => {
    const total = sum(counts[index].map(([, count]) => count));
    const cells = counts[index].map(([categories, count]) => [
      ...categories.map(({ label }, axis) => axes[axis].findIndex((other) => other.label === label)),
      count / total,
    ]);
    const place = (/** @type {number[]} */ cell) => names.map((name, axis) => `${name} ${axes[axis][cell[axis]].label}`).join(", ");
    return { side, cells, xAxis, yAxis, place };
  });
  return heatPlots(maps, "share", percent, 1);
}

/** @type {(sides: Side[], ask: Ask) => Drawing} */
function drawMatrix(sides, ask) {
  const dimensions = [...new Set(sides.flatMap(({ stream }) => stream.cube.axes.map(({ name }) => name)))];
  const names = [ask("Across", dimensions, sides[0].stream.files ? "op" : "jump"), ask("Up", dimensions, "size")];
  const meanings = [...new Set(names)].flatMap((name) => (MEANINGS.has(name) ? [`“${name}” is ${MEANINGS.get(name)}`] : []));
  return {
    note: cubeNote(sides) + ["Shares of the requests", ...meanings].join("; ") + ".",
    plots: crossPlots(sides, names, (side) => project(side, names)),
  };
}

/** @type {(sides: Side[]) => Drawing} */
function drawTransitions(sides) {
  const ops = sides.flatMap(({ stream }) => stream.ops.map(([name]) => name));
  const category = (/** @type {string | null} */ op) => ({ rank: op ? ops.indexOf(op) : Infinity, tick: op ?? "idle", label: op ?? "idle" });
  const countsOf = (/** @type {Side} */ { stream }) =>
    (stream.files?.transitions ?? []).map(([from, to, count]) => /** @type {[Category[], number]} */ ([[to, from].map(category), count]));
  return { note: "Which operation follows which, as shares of all steps.", plots: crossPlots(sides, ["to", "from"], countsOf) };
}
