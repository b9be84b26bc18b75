//! Results go to stdout. Logs go to stderr, above the status line if there is one.

use std::{
    fmt,
    io::{self, Write},
    sync::LazyLock,
};

use anyhow::{Context, Result};
use indicatif::{MultiProgress, ProgressBar};
use iomold_doubts::Doubts;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::{
    fmt::{FmtContext, FormatEvent, FormatFields, format::Writer},
    registry::LookupSpan,
};

/// Draws only if stderr is a terminal.
static STATUS_AREA: LazyLock<MultiProgress> = LazyLock::new(MultiProgress::new);

pub(crate) fn show(bar: ProgressBar) -> ProgressBar {
    STATUS_AREA.add(bar)
}

/// Prints a result. A reader that has seen enough, as `head` does, is no failure.
pub(crate) fn print(result: impl fmt::Display) -> Result<()> {
    let mut stdout = io::stdout().lock();
    match write!(stdout, "{result}").and_then(|()| stdout.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        outcome => outcome.context("cannot write the result"),
    }
}

pub(crate) fn report(result: &(impl fmt::Display + serde::Serialize), as_json: bool) -> Result<()> {
    if as_json { print(serde_json::to_string_pretty(result)? + "\n") } else { print(result) }
}

/// For a command whose result is a file.
pub(crate) fn warn_of(doubts: &Doubts) {
    for text in doubts.texts() {
        tracing::warn!("{text}");
    }
}

pub(crate) fn start_logging(verbosity: u8) {
    let level =
        [Level::INFO, Level::DEBUG].get(usize::from(verbosity)).copied().unwrap_or(Level::TRACE);
    tracing_subscriber::fmt()
        .with_max_level(level)
        // Reporting a closed stderr on stderr would panic, and cost the model.
        .log_internal_errors(false)
        .with_writer(|| AboveStatus)
        .event_format(Plain)
        .init();
}

struct AboveStatus;

impl Write for AboveStatus {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        STATUS_AREA.suspend(|| io::stderr().write(line))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// `iomold: warning: ...`. A journal adds its own times.
struct Plain;

impl<S, N> FormatEvent<S, N> for Plain
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
{
    fn format_event(
        &self,
        context: &FmtContext<'_, S, N>,
        mut line: Writer<'_>,
        event: &Event<'_>,
    ) -> fmt::Result {
        line.write_str(match *event.metadata().level() {
            Level::ERROR => "iomold: error: ",
            Level::WARN => "iomold: warning: ",
            Level::INFO => "iomold: ",
            _ => "iomold: debug: ",
        })?;
        context.format_fields(line.by_ref(), event)?;
        writeln!(line)
    }
}
