//! The live status line, and warnings of loss.

use std::{
    io::{IsTerminal, stdout},
    time::Duration,
};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use iomold_events::Batch;
use iomold_units as units;

use crate::terminal;

const REDRAW_INTERVAL: Duration = Duration::from_millis(450);
const WARNING_INTERVAL: Duration = Duration::from_mins(1);

pub(super) struct Status {
    line: ProgressBar,
    totals: Totals,
    drawn: (Duration, Totals),
    warned: (Option<Duration>, Totals),
}

#[derive(Clone, Copy, Default)]
struct Totals {
    requests: u64,
    bytes: u64,
    lost: u64,
    lost_details: u64,
}

impl Status {
    pub(super) fn new(has_command: bool) -> Self {
        // A command that prints to the terminal would be drawn over.
        let line = if has_command && stdout().is_terminal() {
            ProgressBar::hidden()
        } else {
            terminal::show(ProgressBar::new_spinner())
        };
        let style =
            ProgressStyle::with_template("{spinner} {wide_msg}").expect("the template is valid");
        let line = line.with_style(style).with_finish(ProgressFinish::AndClear);
        Self {
            line,
            totals: Totals::default(),
            drawn: Default::default(),
            warned: Default::default(),
        }
    }

    pub(super) fn observe<'a>(&mut self, batch: &'a mut Batch) -> &'a mut Batch {
        self.totals.requests += batch.events() as u64;
        self.totals.bytes +=
            batch.file_events.iter().filter_map(|event| event.transferred).sum::<u64>();
        let with_data = batch.requests.iter().filter(|request| request.op.moves_data());
        self.totals.bytes += with_data.map(|request| u64::from(request.size)).sum::<u64>();
        for tally in &batch.tallies {
            self.totals.requests += tally.requests;
            self.totals.bytes += if tally.op.moves_data() { tally.bytes } else { 0 };
        }
        for loss in &batch.losses {
            self.totals.lost += loss.requests;
            self.totals.lost_details += loss.details;
        }
        batch
    }

    pub(super) fn update(&mut self, now: Duration) {
        if self.warned.0.is_none_or(|then| now >= then + WARNING_INTERVAL) && self.warn_of_loss() {
            self.warned.0 = Some(now);
        }
        let (then, before) = self.drawn;
        if now < then + REDRAW_INTERVAL || self.line.is_hidden() {
            return;
        }
        let seconds = now.saturating_sub(then).as_secs_f64();
        self.line.set_message(format!(
            "{}  {} requests  {} IOPS  {}/s  {} lost",
            humantime::format_duration(Duration::from_secs(now.as_secs())),
            units::count(self.totals.requests),
            units::rate((self.totals.requests - before.requests) as f64 / seconds),
            units::bytes(((self.totals.bytes - before.bytes) as f64 / seconds) as u64),
            units::count(self.totals.lost),
        ));
        self.line.tick();
        self.drawn = (now, self.totals);
    }

    pub(super) fn finish(mut self) {
        self.warn_of_loss();
    }

    fn warn_of_loss(&mut self) -> bool {
        let before = std::mem::replace(&mut self.warned.1, self.totals);
        let (requests, details) =
            (self.totals.lost - before.lost, self.totals.lost_details - before.lost_details);
        if requests + details > 0 {
            tracing::warn!(
                "lost {} and {}; if the kernel's buffer was full, raise --buffer-size, or --max-cpu if it is set",
                units::counted(requests, "request", "requests"),
                units::counted(details, "record of detail", "records of detail"),
            );
        }
        requests + details > 0
    }
}
