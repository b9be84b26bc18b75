//! The second pass, whatever the target.
//!
//! On one thread, `feed` turns events into steps, which `pace` ties to earlier ones. On another,
//! `schedule` finds when each is due, and an engine such as `threads` takes it.

mod feed;
mod pace;
mod profile;
mod schedule;
mod step;
#[cfg(test)]
mod tests;
pub(crate) mod threads;
mod timing;

use std::{num::NonZero, sync::mpsc, thread};

use iomold_events::Batch;
use iomold_executor::{Clock, Control, Stage};

use self::timing::FLAT_OUT_DEPTH;
pub(crate) use self::{
    feed::Feed,
    pace::Recorded,
    schedule::{Schedule, Taken},
    step::HORIZON,
    timing::{NAP_NS, SPIN_NS},
};
use crate::{
    Engine, Error, Mode, Options, Workload,
    measure::{Cost, Ran},
    survey::Survey,
};

/// What is the same for every kind of target.
pub(crate) struct Run<'a> {
    pub(crate) workload: &'a Workload<'a>,
    pub(crate) survey: &'a Survey,
    pub(crate) options: &'a Options,
    pub(crate) control: &'a Control,
    pub(crate) engine: Engine,
    /// With no depth given, and when not running flat out.
    pub(crate) max_depth: u16,
}

impl Run<'_> {
    pub(crate) fn depth(&self) -> u16 {
        let is_flat_out = self.options.mode == Mode::FlatOut;
        let default = if is_flat_out { FLAT_OUT_DEPTH } else { self.max_depth };
        self.options.depth.map_or(default, NonZero::get)
    }

    /// `translate` makes actions of events, and says whether it wants more. `drive` takes them until
    /// the schedule is finished.
    pub(crate) fn go<A: Send>(
        &self,
        mut translate: impl FnMut(&Batch, &mut Feed<'_, A>) -> Result<bool, Error> + Send,
        drive: impl FnOnce(&mut Schedule<'_, A>) -> Result<(), Error>,
    ) -> Result<Ran, Error> {
        let Self { workload, options, control, .. } = *self;
        control.begin(Stage::Running(self.survey.requests()));
        let (sender, receiver) = mpsc::sync_channel(feed::CHUNKS);
        let mut feed = Feed::new(options, self.depth(), workload.model(), sender);
        thread::scope(|scope| {
            let feeder = scope.spawn(move || {
                workload.for_each(|batch| Ok(translate(batch, &mut feed)? & feed.flush()))?;
                Ok::<_, Error>(feed.finish())
            });
            let (results, cost) = if options.is_dry_run {
                let chunks = receiver.into_iter().take_while(|_| !control.is_stopped());
                for chunk in chunks {
                    control.advance(chunk.steps.len() as u64);
                }
                (None, Cost::default())
            } else {
                // The default lets the kernel end a sleep 50 µs late. New threads inherit this.
                let _ = rustix::thread::set_current_timer_slack(NonZero::new(1));
                let clock = Clock::start();
                let before = Cost::so_far(clock);
                let mut schedule = Schedule::new(receiver, clock, options.window, control);
                drive(&mut schedule)?;
                (Some(schedule.into_results()), Cost::so_far(clock).since(before))
            };
            let fed = feeder.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
            Ok(Ran { fed, results, cost })
        })
    }
}
