//! Cuts each thread's operations into patterns, and time into intervals.

use foldhash::HashMap;

use crate::{Interval, Patterns, Step, Transition, distribution::Recorder, files::halve};

const MAX_THREADS: usize = 4096;

#[derive(Debug)]
pub(super) struct Chain {
    idle_ns: u64,
    /// By thread id. NFS has only one, which is zero.
    threads: HashMap<u32, Thread>,
    transitions: HashMap<[Option<Step>; 2], Transition>,
    gaps_ns: Recorder,
    /// When the last of the stream's operations so far ends.
    busy_until_ns: u64,
    pub(super) window_ns: u64,
    intervals: Vec<Interval>,
    current: Interval,
    steps: HashMap<Step, u64>,
    pub(super) budget: usize,
}

#[derive(Clone, Copy, Debug)]
struct Thread {
    step: Step,
    file: Option<u64>,
    busy_until_ns: u64,
}

/// When a step is taken, by whom and on which file.
#[derive(Clone, Copy, Debug)]
pub(super) struct Moment {
    pub(super) time_ns: u64,
    pub(super) end_ns: u64,
    pub(super) thread: u32,
    pub(super) file: Option<u64>,
}

impl Chain {
    pub(super) fn new(idle_ns: u64, window_ns: u64, budget: usize) -> Self {
        let (threads, transitions, intervals, current, steps) = Default::default();
        let gaps_ns = Recorder::with_significant_digits(1);
        Self {
            idle_ns,
            threads,
            transitions,
            gaps_ns,
            busy_until_ns: 0,
            window_ns,
            intervals,
            current,
            steps,
            budget,
        }
    }

    /// Whether an interval is under way and must be ended before this time.
    pub(super) fn is_due(&self, time_ns: u64) -> bool {
        !self.steps.is_empty()
            && time_ns / self.window_ns > self.current.busy_ns.start / self.window_ns
    }

    pub(super) fn add(&mut self, step: Step, Moment { time_ns, end_ns, thread, file }: Moment) {
        let current = &mut self.current;
        let time_ns = time_ns.max(current.busy_ns.end.saturating_sub(1));
        let gap_ns = (time_ns + 1).saturating_sub(current.busy_ns.end);
        if self.steps.is_empty() {
            current.busy_ns.start = time_ns;
        } else if time_ns.saturating_sub(self.busy_until_ns) > self.idle_ns {
            (current.pauses, current.paused_ns) = (current.pauses + 1, current.paused_ns + gap_ns);
        } else if step.starts_call {
            self.gaps_ns.record(gap_ns, 1);
        }
        (current.busy_ns.end, self.busy_until_ns) = (time_ns + 1, self.busy_until_ns.max(end_ns));
        *self.steps.entry(step).or_default() += 1;

        let mut last = self.threads.get(&thread).copied();
        if let Some(ended) =
            last.take_if(|last| time_ns.saturating_sub(last.busy_until_ns) > self.idle_ns)
        {
            self.transitions.entry([Some(ended.step), None]).or_default().count += 1;
        }
        self.current.patterns += u64::from(last.is_none());
        let last_file = last.and_then(|last| last.file);
        let transition =
            Transition { count: 1, on_same_file: (file.is_some() && file == last_file).into() };
        self.transitions
            .entry([last.map(|last| last.step), Some(step)])
            .or_default()
            .add(transition);
        let busy_until_ns = last.map_or(0, |last| last.busy_until_ns).max(end_ns);
        self.threads.insert(thread, Thread { step, file: file.or(last_file), busy_until_ns });
        if self.threads.len() > MAX_THREADS {
            self.end_patterns();
        }
    }

    fn end_patterns(&mut self) {
        for (_, thread) in self.threads.drain() {
            self.transitions.entry([Some(thread.step), None]).or_default().count += 1;
        }
    }

    pub(super) fn end_interval(&mut self, (classes, carried): (Vec<crate::FileClass>, u64)) {
        let mut steps: Vec<_> = self.steps.drain().collect();
        steps.sort_unstable();
        let end_ns = self.current.busy_ns.end;
        let ended = std::mem::replace(
            &mut self.current,
            Interval { busy_ns: end_ns..end_ns, ..Interval::default() },
        );
        if !steps.is_empty() {
            self.intervals.push(Interval { steps, classes, carried, ..ended });
        }
        if self.intervals.len() > self.budget {
            halve(&mut self.intervals, &mut self.window_ns, self.budget * 3 / 4);
        }
    }

    pub(super) fn finish(mut self) -> (Patterns, Vec<Interval>, u64) {
        self.end_patterns();
        halve(&mut self.intervals, &mut self.window_ns, self.budget);
        let transitions = self.transitions.into_iter().collect();
        (
            Patterns { idle_ns: self.idle_ns, transitions, gaps_ns: self.gaps_ns.finish() },
            self.intervals,
            self.window_ns,
        )
    }
}
