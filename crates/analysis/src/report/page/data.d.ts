// What the Rust modules beside this folder serialise, under the same names, and what is used of ECharts.

type Counts = [string, number][];
type Texts = [string, string][];

interface Page {
  version: string;
  inputs: Input[];
  comparison: { streams: { names: [string, string]; dimensions: Record<string, number> }[] } | null;
}

interface Input {
  name: string;
  about: string;
  caveats: string[];
  duration_ns: number;
  streams: Stream[];
}

interface Stream {
  key: string;
  name: string;
  layer: string;
  figures: Texts;
  findings: string[];
  caveats: string[];
  facts: Texts;
  load: Lines;
  ops: Counts;
  phases: Counts[];
  cube: Cube;
  latency_ns: [string, number[]][];
  places: Places | null;
  miss_ratios: [number, number][];
  content: Counts;
  processes: Counts;
  files: { transitions: [string | null, string | null, number][]; popularity: [number, number][] } | null;
}

interface Columns {
  step_ns: number;
  count: number;
}

interface Lines {
  columns: Columns;
  ops: { name: string; requests: number[]; bytes: number[]; latency_ns: (number | null)[] }[];
  phases: (number | null)[];
  losses: number[];
}

interface Category {
  rank: number;
  tick: string;
  label: string;
}

interface Cube {
  axes: { name: string; categories: Category[] }[];
  cells: number[][];
  is_sampled: boolean;
}

interface Places {
  title: string;
  note: string;
  columns: Columns;
  base: string | null;
  rows: Category[];
  counts: number[];
}

/** One input, with what the reader has chosen of it. */
interface Side {
  input: Input;
  stream: Stream;
  phase: number | null;
  /** 0 for the first input, and 1 for the other. */
  index: number;
  /** What goes before its series' names. Empty if there is one input. */
  prefix: string;
}

/** What a panel shows. Without plots it is hidden. */
interface Drawing {
  plots: object[];
  title?: string;
  note?: string;
}

/** Shows a menu in the panel, and returns what is chosen in it. */
type Ask = (label: string, choices: string[], preferred?: string) => string;

/** What ECharts tells a tooltip. */
interface Hovered {
  seriesName: string;
  color: string;
  dataIndex: number;
  value: number[];
}

declare const echarts: {
  init(element: HTMLElement): { setOption(option: object): void; resize(): void };
  dispose(element: Element): void;
};
