//! One HTML page that needs nothing else.
//!
//! The modules here reduce each stream to the types in `page/data.d.ts`, and the scripts in `page`
//! draw those. Names from a trace reach the page only as JSON strings.

mod cube;
mod files;
mod load;
mod places;
mod stream;
mod survey;

use std::cmp::Reverse;

use iomold_model::Model;
use iomold_units::{count, printable};
use serde::Serialize;

use self::stream::Stream;
pub use self::survey::Survey;
use crate::{Comparison, Summary};

/// Of each input, the busiest so many are shown, if they fit.
const MAX_STREAMS: usize = 32;
const MAX_BYTES: usize = 2_000_000;
const MAX_WARNINGS: usize = 5;

const STYLE: &str = include_str!("page/style.css");
const SCRIPTS: [&str; 6] = [
    include_str!("page/vendor/echarts.min.js"),
    include_str!("page/units.js"),
    include_str!("page/panel.js"),
    include_str!("page/charts.js"),
    include_str!("page/heat.js"),
    include_str!("page/main.js"),
];

/// A workload to report on.
#[derive(Debug)]
pub struct ReportInput {
    /// What the page calls it.
    pub name: String,
    /// As it was read, or built.
    pub model: Model,
    /// Of the trace that the model was built from.
    pub survey: Option<Survey>,
    /// What its reader warned of.
    pub warnings: Vec<String>,
}

#[derive(Serialize)]
struct Page {
    version: &'static str,
    inputs: Vec<Input>,
    comparison: Option<Comparison>,
}

#[derive(Serialize)]
struct Input {
    name: String,
    about: String,
    caveats: Vec<String>,
    duration_ns: u64,
    streams: Vec<Stream>,
}

/// What one stream may take of the page.
#[derive(Clone, Copy)]
struct Budget {
    load_columns: usize,
    place_columns: usize,
    cells: usize,
    /// Each is a line of the load, and a curve of latency.
    ops: usize,
}

impl Budget {
    fn among(streams: usize) -> Self {
        let part = |whole: usize, most: usize| (whole / streams.max(1)).min(most);
        Self {
            load_columns: part(2048, 512),
            place_columns: part(512, 256),
            cells: part(10_000, usize::MAX),
            ops: if streams > 16 { 4 } else { 7 },
        }
    }
}

/// The page for one workload, or with a second laid over it.
pub fn report_page(first: &ReportInput, second: Option<&ReportInput>) -> String {
    // A stream's axes and names are outside its budget.
    let mut max_streams = MAX_STREAMS;
    loop {
        let page = page_of(first, second, max_streams);
        if page.len() < MAX_BYTES || max_streams == 1 {
            return page;
        }
        max_streams = max_streams * 3 / 4;
    }
}

fn page_of(first: &ReportInput, second: Option<&ReportInput>, max_streams: usize) -> String {
    let inputs = || std::iter::once(first).chain(second);
    let budget =
        Budget::among(inputs().map(|input| input.model.streams.len().min(max_streams)).sum());
    // Beside a model's windows, a trace's finer load would look like a difference.
    let is_fine = inputs().all(|input| input.survey.is_some());
    let inputs: Vec<Input> =
        inputs().map(|input| Input::of(input, max_streams, budget, is_fine)).collect();
    let mut comparison = second.map(|second| Comparison::of(&first.model, &second.model, &[]));
    if let Some(comparison) = &mut comparison {
        comparison.keep_only(|name| inputs[0].streams.iter().any(|stream| stream.key == name));
    }
    let page = Page { version: env!("CARGO_PKG_VERSION"), inputs, comparison };

    // JSON has `<` only in strings, and without it no name can end the element.
    let data = serde_json::to_string(&page).expect("all keys are strings").replace('<', "\\u003c");
    let scripts = SCRIPTS.join("</script>\n<script>");
    format!(include_str!("page/page.html"), style = STYLE, data = data, scripts = scripts)
}

impl Input {
    fn of(input: &ReportInput, max_streams: usize, budget: Budget, is_fine: bool) -> Self {
        let ReportInput { name, model, survey, warnings } = input;
        let summary = Summary::of(model);
        let mut streams: Vec<_> = model.streams.iter().zip(summary.briefs(model)).collect();
        streams.sort_by_key(|(stream, _)| Reverse(stream.total().count));
        let mut caveats = summary.caveats();
        caveats.extend(warnings.iter().take(MAX_WARNINGS).map(|warning| printable(warning)));
        if let Some(more @ 1..) = warnings.len().checked_sub(MAX_WARNINGS) {
            caveats.push(format!("There are {more} more warnings."));
        }
        if streams.len() > max_streams {
            let all = count(streams.len() as u64);
            caveats.push(format!("Only the busiest {max_streams} of {all} streams are shown."));
        }
        let shown = streams.into_iter().take(max_streams).map(|(stream, brief)| {
            let surveyed = survey.as_ref().and_then(|survey| survey.of(stream));
            Stream::of(stream, model.duration_ns, brief, surveyed, is_fine, budget)
        });
        let kind = if survey.is_some() { "trace" } else { "model" };
        Self {
            name: printable(name),
            about: format!("A {kind} of {}", summary.extent()),
            caveats,
            duration_ns: model.duration_ns,
            streams: shown.collect(),
        }
    }
}

/// Four digits are all that a chart can show, and keep the page small.
fn rounded(value: f64) -> f32 {
    format!("{value:.3e}").parse().unwrap_or(0.0)
}
