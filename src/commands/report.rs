use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use iomold_analysis::{ReportInput, Survey, report_page};
use iomold_model::Options;
use iomold_trace::AtomicFile;
use iomold_units as units;

use crate::{
    input::{Opened, TraceArguments},
    modelling::ModelArguments,
    output::{ensure_distinct, ensure_no_recording},
};

#[derive(clap::Args)]
pub(crate) struct Report {
    /// A model, a trace file or a folder of blktrace files
    input: PathBuf,

    /// Another, to lay over the first
    other: Option<PathBuf>,

    /// The page to write. It needs no other file and no network
    #[arg(short, long, value_name = "PAGE.html")]
    output: PathBuf,

    #[command(flatten)]
    reading: TraceArguments,

    #[command(flatten)]
    modelling: ModelArguments,
}

impl Report {
    pub(crate) fn run(self) -> Result<()> {
        let paths: Vec<PathBuf> = std::iter::once(self.input).chain(self.other).collect();
        ensure!(
            paths.iter().filter(|path| *path == "-").count() < 2,
            "stdin can be read only once"
        );
        let failure = || format!("cannot write the report to {}", self.output.display());
        ensure_distinct(&self.output, &paths)?;
        ensure_no_recording(&self.output, None)?;
        AtomicFile::check(&self.output).with_context(failure)?;

        let opened = paths.chunks(1).map(|path| self.reading.open_either(path));
        let opened: Vec<Opened> = opened.collect::<Result<_>>()?;
        let options = self.modelling.to_compare(&opened.iter().collect::<Vec<_>>());
        let is_ambiguous = matches!(&paths[..], [a, b] if a.file_name() == b.file_name());
        let inputs = opened
            .into_iter()
            .zip(&paths)
            .map(|(input, path)| read(input, path, is_ambiguous, &options));
        let inputs: Vec<ReportInput> = inputs.collect::<Result<_>>()?;

        let page = report_page(&inputs[0], inputs.get(1));
        AtomicFile::write(&self.output, page.as_bytes()).with_context(failure)?;
        tracing::info!("wrote {} ({})", self.output.display(), units::bytes(page.len() as u64));
        Ok(())
    }
}

/// A page gets passed around, so it names no folder unless it must to tell the inputs apart.
fn read(input: Opened, path: &Path, names_folder: bool, options: &Options) -> Result<ReportInput> {
    let whole = path.to_string_lossy();
    let name = match path.file_name().filter(|_| !names_folder) {
        _ if path == "-" => "stdin".to_owned(),
        name => name.map_or(whole.clone(), |name| name.to_string_lossy()).into_owned(),
    };
    let mut events = match input {
        Opened::Model(model) => {
            return Ok(ReportInput { name, model, survey: None, warnings: Vec::new() });
        }
        Opened::Traces(events) => events,
    };
    let (mut survey, warnings) = (Survey::new(events.timebase()), events.warnings.take());
    let model = events.into_model_with(options.clone(), |batch| survey.push(batch))?;
    let shortened = |warning: String| match warning.strip_prefix(whole.trim_end_matches('/')) {
        Some(rest) => format!("{name}{rest}"),
        None => warning,
    };
    let warnings = warnings.iter().flat_map(|all| all.try_iter()).map(shortened).collect();
    Ok(ReportInput { name, model, survey: Some(survey), warnings })
}
