// The page: what the reader has chosen, the text, and the order of the panels.
"use strict";

/** @type {Page} */
const page = JSON.parse(byId("data").textContent ?? "");
const isPair = page.inputs.length > 1;
const prefixes = isPair ? ["A: ", "B: "] : [""];

const panels = [
  new Panel("load", "Load over time", "wide", drawLoad),
  new Panel("distances", "Where they differ", "", (sides) => drawDistances(page.comparison, sides)),
  new Panel("ops", "Operations", "", drawOps),
  new Panel("sizes", "Sizes", "", drawSizes),
  new Panel("latency", "Latency percentiles", "", drawLatency),
  new Panel("misses", "Miss-ratio curve", "", drawMissRatios),
  new Panel("popularity", "File popularity", "", drawPopularity),
  new Panel("places", "", "wide tall split", drawPlaces),
  new Panel("matrix", "Any two dimensions", "tall split", drawMatrix),
  new Panel("transitions", "Operation transitions", "tall split", drawTransitions),
  new Panel("content", "Duplicate content", "", drawContent),
  new Panel("processes", "Busiest processes", "", drawProcesses),
];

/** @type {Side[]} */
const sides = page.inputs.flatMap((input, index) =>
  input.streams.slice(0, 1).map((stream) => ({ input, stream, phase: null, index, prefix: prefixes[index] })));

/**
 * The other input follows the first to its stream of the same name.
 * @type {(side: Side, stream: Stream) => void}
 */
function chooseStream(side, stream) {
  Object.assign(side, { stream, phase: null });
  const other = sides.find(({ index }) => index > side.index);
  const partner = other?.input.streams.find(({ key }) => key === stream.key);
  if (other && partner) chooseStream(other, partner);
}

/** @type {(side: Side) => HTMLElement[]} */
function menus(side) {
  const { input: { streams }, stream, phase, index } = side;
  const requests = stream.phases.map((ops) => sum(ops.map(([, count]) => count)));
  const phases = requests.map((count, phase) => `${phase + 1} (${percent(count / (sum(requests) || 1))} of requests)`);
  const streamMenu = menu(`stream-${index}`, "Stream", streams.map(({ name, layer }) => `${name} (${layer})`), streams.indexOf(stream), (chosen) => {
    chooseStream(side, streams[chosen]);
    show();
  });
  const phaseMenu = menu(`phase-${index}`, "Phase", ["all", ...phases], (phase ?? -1) + 1, (chosen) => {
    side.phase = chosen ? chosen - 1 : null;
    show();
  });
  return phases.length > 1 ? [streamMenu, phaseMenu] : [streamMenu];
}

/** @type {(input: Input, index: number) => HTMLElement} */
function brief(input, index) {
  const side = sides.find((side) => side.index === index);
  const [figures, findings, caveats] = [side?.stream.figures ?? [], side?.stream.findings ?? [], side?.stream.caveats ?? []];
  return element("section", index ? "second" : "first",
    element("div", "heading", element("h2", "", isPair ? prefixes[index] + input.name : "Findings"), ...(side ? menus(side) : [])),
    element("p", "note", `${input.about}.`),
    element("dl", "figures", ...figures.map(([label, text]) => element("div", "", element("dt", "", label), element("dd", "", text)))),
    element("ul", "findings", ...findings.map((finding) => element("li", "", finding))),
    ...[...input.caveats, ...caveats].map((caveat) => element("p", "caveat", caveat)));
}

/** @type {(side: Side) => HTMLElement} */
const facts = ({ stream, prefix }) =>
  element("section", "", element("h2", "", `${prefix}Details of ${stream.name}`),
    element("dl", "facts", ...stream.facts.flatMap(([label, text]) => [element("dt", "", label), element("dd", "", text)])));

/** @type {() => void} */
function show() {
  byId("briefs").replaceChildren(...page.inputs.map(brief));
  byId("facts").replaceChildren(...sides.map(facts));
  byId("panels").hidden = sides.length === 0;
  if (sides.length) panels.forEach((panel) => panel.show(sides));
}

/** @type {(isDark: boolean) => void} */
function showTheme(isDark) {
  document.documentElement.dataset.theme = isDark ? "dark" : "light";
  byId("theme").textContent = isDark ? "Light" : "Dark";
  show();
}

document.title = byId("title").textContent = page.inputs.map(({ name }) => name).join(" and ");
document.body.classList.toggle("pair", isPair);
byId("footer").textContent = `Made by iomold ${page.version}. The charts are drawn by Apache ECharts.`;
byId("panels").append(...panels.map(({ card }) => card));
if (sides.length) chooseStream(sides[0], sides[0].stream);

const prefersDark = matchMedia("(prefers-color-scheme: dark)");
prefersDark.onchange = () => showTheme(prefersDark.matches);
byId("theme").onclick = () => showTheme(document.documentElement.dataset.theme !== "dark");
showTheme(prefersDark.matches);

// A phone's height changes as it scrolls, and only the width bears on the charts.
let shownWidth = byId("panels").clientWidth;
new ResizeObserver(() => {
  if (shownWidth === byId("panels").clientWidth) return;
  shownWidth = byId("panels").clientWidth;
  requestAnimationFrame(show);
}).observe(byId("panels"));
