// Elements, menus and the parts that all charts share. Text enters the page only as text nodes.
"use strict";

/** @type {(tag: string, className: string, ...children: (Node | string)[]) => HTMLElement} */
function element(tag, className, ...children) {
  const made = document.createElement(tag);
  made.className = className;
  made.append(...children);
  return made;
}

/** @type {(id: string) => HTMLElement} */
const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/** @type {(name: string) => string} */
const color = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();

/** @type {(side: Side) => string} */
const sideColor = (side) => color(side.index ? "second" : "first");

/** @type {() => boolean} */
const isNarrow = () => innerWidth < 600;

/** @type {(id: string, label: string, choices: string[], chosen: number, choose: (index: number) => void) => HTMLElement} */
function menu(id, label, choices, chosen, choose) {
  const select = document.createElement("select");
  select.id = id;
  select.append(...choices.map((choice) => new Option(choice)));
  select.selectedIndex = chosen;
  select.onchange = () => {
    choose(select.selectedIndex);
    // Choosing rebuilds the menu, and the keyboard should stay on it.
    document.getElementById(id)?.focus({ preventScroll: true });
  };
  return element("label", "", label, select);
}

/** A card with a heading, menus and one or two plots. */
class Panel {
  /**
   * @param {string} id
   * @param {string} title
   * @param {string} layout classes of the style sheet
   * @param {(sides: Side[], ask: Ask) => Drawing} draw
   */
  constructor(id, title, layout, draw) {
    this.title = title;
    this.draw = draw;
    this.card = element("section", layout);
    this.card.id = id;
    /** @type {Map<string, string>} */
    this.answers = new Map();
  }

  /** @param {Side[]} sides */
  show(sides) {
    /** @type {HTMLElement[]} */
    const menus = [];
    const { plots, title, note } = this.draw(sides, (label, choices, preferred = "") => {
      const wanted = [this.answers.get(label) ?? "", preferred].map((choice) => choices.indexOf(choice));
      const chosen = wanted.find((index) => index >= 0) ?? 0;
      const id = `${this.card.id}-${label.toLowerCase()}`;
      menus.push(menu(id, label, choices, chosen, (index) => {
        this.answers.set(label, choices[index]);
        this.show(sides);
      }));
      return choices[chosen];
    });
    this.card.querySelectorAll(".plot").forEach((plot) => echarts.dispose(plot));
    const areas = plots.map(() => element("div", "plot"));
    const heading = element("div", "heading", element("h2", "", title ?? this.title), ...menus);
    this.card.replaceChildren(heading, element("p", "note", note ?? ""), element("div", "plots", ...areas));
    this.card.hidden = plots.length === 0;
    areas.forEach((area, index) => {
      area.setAttribute("role", "img");
      area.setAttribute("aria-label", title ?? this.title);
      echarts.init(area).setOption({ ...frame(), ...plots[index] });
    });
  }
}

/** @type {(more?: object) => object} */
const grid = (more) => ({ left: 4, right: 22, top: 36, bottom: 4, outerBoundsMode: "same", outerBoundsContain: "all", ...more });

/** @type {() => object} */
const frame = () => ({
  animation: false,
  textStyle: { color: color("faint"), fontFamily: "system-ui, sans-serif" },
  grid: grid(),
});

/** @type {(more?: object) => object} */
const legend = (more) => ({
  top: 2,
  right: 0,
  type: "scroll",
  itemHeight: 9,
  itemWidth: 20,
  textStyle: { color: color("ink") },
  pageTextStyle: { color: color("faint") },
  ...more,
});

/** @type {(type: string, name: string, format: (value: any, index: number) => string, more?: object) => object} */
const axis = (type, name, format, more) => ({
  type,
  name,
  nameLocation: "middle",
  nameGap: 26,
  nameTextStyle: { color: color("faint") },
  axisLabel: { color: color("faint"), formatter: format, hideOverlap: true },
  axisLine: { lineStyle: { color: color("line") } },
  axisTick: { show: false },
  splitLine: { show: type !== "category", lineStyle: { color: color("line") } },
  ...more,
});

/**
 * ECharts is given only the places, so that equal ticks stay apart.
 * @type {(name: string, ticks: string[], more?: object, labels?: object) => object}
 */
function categoryAxis(name, ticks, more = {}, labels = {}) {
  const room = isNarrow() ? 14 : 22;
  const formatter = (/** @type {string} */ place) => {
    const tick = [...ticks[Number(place)]];
    return tick.length > room ? `${tick.slice(0, room - 1).join("")}…` : tick.join("");
  };
  const axisLabel = { color: color("faint"), hideOverlap: true, formatter, ...labels };
  return axis("category", name, formatter, { data: ticks.map((_, place) => String(place)), axisLabel, ...more });
}

/**
 * Shows every tick of a horizontal axis, aslant if they would not fit in half the page.
 * @type {(ticks: string[]) => object}
 */
const everyTick = (ticks) => ({
  interval: 0,
  rotate: ticks.length * greatest(ticks.map(({ length }) => length)) > (isNarrow() ? 36 : 66) ? 45 : 0,
});

/** @type {(endNs: number, parts: number, more?: object) => object} */
function timeAxis(endNs, parts, more = {}) {
  const interval = roundStep(endNs, isNarrow() ? 4 : parts);
  const format = (/** @type {number} */ ns) => (ns % interval ? "" : elapsed(ns, interval));
  return axis("value", "time from the start", format, { min: 0, max: endNs, interval, splitLine: { show: false }, ...more });
}

/**
 * `describe` gives a heading, and rows of a colour, a name and a value.
 * @type {(trigger: string, describe: (hovered: any) => [string, string[][]]) => object}
 */
const tooltip = (trigger, describe) => ({
  trigger,
  confine: true,
  backgroundColor: color("card"),
  borderColor: color("line"),
  textStyle: { color: color("ink") },
  formatter: (/** @type {unknown} */ hovered) => {
    const [heading, rows] = describe(hovered);
    const lines = rows.map(([shade, name, value]) => {
      const dot = element("i", "");
      dot.style.background = shade;
      return element("div", "", dot, name, element("b", "", value));
    });
    return element("div", "hover", element("strong", "", heading), ...lines);
  },
});

/**
 * Each series' value at one place on the horizontal axis.
 * @type {(heading: (x: number) => string, format: (y: number) => string) => object}
 */
const seriesTooltip = (heading, format) =>
  tooltip("axis", (/** @type {Hovered[]} */ points) => [
    heading(points[0].value[0]),
    points.filter(({ value }) => value[1] !== null).map((point) => [point.color, point.seriesName, format(point.value[1])]),
  ]);

/**
 * The second input's lines are dashed.
 * @type {(side: Side, name: string, shade: string, data: (number | null)[][], more?: object) => object}
 */
const line = (side, name, shade, data, more) => ({
  type: "line",
  name: side.prefix + name,
  data,
  color: shade,
  showSymbol: false,
  symbol: "circle",
  symbolSize: 5,
  lineStyle: { width: 2, type: side.index ? [4, 3] : "solid" },
  ...more,
});

/** What the model's dimensions mean. */
const MEANINGS = new Map([
  ["jump", "the distance from the end of a recent request"],
  ["reuse", "the data touched since the same page last was"],
  ["run", "the length of the sequential run so far"],
  ["lag", "how many requests ago that run last moved"],
  ["gap", "the time since the request before"],
  ["depth", "the requests in flight"],
  ["joint", "operation, size, jump and first use together"],
  ["think", "the time from the completion that it waited for"],
]);

/** @type {(side: Side, columns: Columns, column: number) => number} */
const columnSeconds = ({ input }, { step_ns, count }, column) =>
  (column < count - 1 ? step_ns : Math.max(input.duration_ns - column * step_ns, 1)) / 1e9;

/**
 * Both inputs' categories on one axis.
 * @type {(lists: Category[][]) => Category[]}
 */
function united(lists) {
  const byLabel = new Map(lists.flat().map((category) => [category.label, category]));
  return [...byLabel.values()].sort((a, b) => a.rank - b.rank);
}

/**
 * The chosen phase's requests, by their categories along the dimensions.
 * @type {(side: Side, dimensions: string[]) => [Category[], number][]}
 */
function project({ stream: { cube }, phase }, dimensions) {
  const axes = dimensions.map((name) => cube.axes.findIndex((axis) => axis.name === name));
  if (axes.includes(-1)) return [];
  /** @type {Map<string, [Category[], number]>} */
  const counts = new Map();
  for (const cell of cube.cells.filter((cell) => phase === null || cell[0] === phase)) {
    const key = axes.map((axis) => cell[axis + 1]).join();
    const categories = axes.map((axis) => cube.axes[axis].categories[cell[axis + 1]]);
    counts.set(key, [categories, (counts.get(key)?.[1] ?? 0) + cell[cell.length - 1]]);
  }
  return [...counts.values()];
}

/** @type {(sides: Side[]) => string} */
const phaseNote = (sides) =>
  sides.map(({ prefix, phase }) => (phase === null ? "" : `${prefix}Phase ${phase + 1} only. `)).join("");

/** @type {(sides: Side[]) => string} */
const wholeNote = (sides) => (sides.some(({ phase }) => phase !== null) ? "All phases. " : "");

/** @type {(sides: Side[]) => string} */
const cubeNote = (sides) =>
  phaseNote(sides) + (sides.some(({ stream }) => stream.cube.is_sampled) ? "Drawn from a sample of the matrix. " : "");
