//! A timeline as a few steps of steady load, which is all that a benchmark can follow.

use std::{collections::BTreeMap, ops::Range};

use iomold_events::BlockOp;
use iomold_model::{BlockWorkload, Sizes};

use crate::{
    Export,
    profile::{Profile, SECTOR},
};

/// Neighbours are one step if that puts at most this share of their requests in the wrong place.
const TOLERANCE: f64 = 0.05;
/// Starting and stopping jobs would take up much of a shorter step.
const MIN_STEP_NS: u64 = 900_000_000;
const LARGE_SECTOR: u64 = 4096;

#[derive(Debug)]
pub(crate) struct Plan<'a> {
    pub(crate) workload: &'a BlockWorkload,
    /// The busy ones, in order.
    pub(crate) steps: Vec<Step>,
    /// The size of the file or device that they need.
    pub(crate) target_bytes: u64,
    /// Every size and offset is a multiple of this.
    pub(crate) sector_bytes: u64,
}

#[derive(Debug)]
pub(crate) struct Step {
    pub(crate) time_ns: Range<u64>,
    pub(crate) profile: Profile,
}

#[derive(Debug)]
struct Stretch {
    time_ns: Range<u64>,
    /// By phase and operation.
    requests: BTreeMap<(u16, BlockOp), f64>,
}

impl<'a> Plan<'a> {
    pub(crate) fn new(workload: &'a BlockWorkload, duration_ns: u64, most_steps: usize) -> Self {
        let mut stretches = stretches(workload, duration_ns);
        join(&mut stretches, |a, b| {
            a.cost_of_joining(b) <= TOLERANCE * a.total().min(b.total()) * 2.0
        });
        let is_brief =
            |stretch: &Stretch| stretch.time_ns.end - stretch.time_ns.start < MIN_STEP_NS;
        join(&mut stretches, |earlier, later| {
            is_brief(earlier)
                || is_brief(later) && later.time_ns.end >= duration_ns && earlier.total() > 0.0
        });
        let mut allowed = 1.0;
        loop {
            let busy = stretches.iter().filter(|stretch| stretch.total() > 0.0).count();
            let Some(mut excess @ 1..) = busy.checked_sub(most_steps.max(1)) else { break };
            join(&mut stretches, |a, b| {
                let joins = excess > 0 && a.cost_of_joining(b) <= allowed;
                excess -= usize::from(joins && a.total() > 0.0 && b.total() > 0.0);
                joins
            });
            allowed *= 1.3;
        }

        let sizes = Sizes::of(workload);
        let busy = stretches.into_iter().filter(|stretch| stretch.total() > 0.0);
        let step = |Stretch { time_ns, requests }| Step {
            time_ns,
            profile: Profile::of(workload, &sizes, &requests),
        };
        let steps: Vec<Step> =
            busy.map(step).filter(|step| !step.profile.kinds.is_empty()).collect();
        let largest = steps.iter().map(|step| step.profile.largest_size()).max().unwrap_or(0);
        let end = workload.locality.as_ref().map_or(1 << 30, |locality| locality.offsets.end);
        Self {
            workload,
            steps,
            target_bytes: end.clamp(largest, 1 << 62).max(1).next_multiple_of(1 << 20),
            sector_bytes: SECTOR,
        }
    }

    /// Makes it run on a target with sectors of this size. If none is given, it is to run on
    /// large sectors too wherever no size stands in the way.
    pub(crate) fn fit_to(&mut self, sector_bytes: Option<u64>, export: &mut Export) {
        let traffic = || self.steps.iter().flat_map(|step| step.profile.kinds.values());
        let has_small_sizes = traffic()
            .flat_map(|traffic| traffic.sizes.keys())
            .any(|size| !size.is_multiple_of(LARGE_SECTOR));
        let sector_bytes =
            sector_bytes.unwrap_or(if has_small_sizes { SECTOR } else { LARGE_SECTOR });
        if sector_bytes > SECTOR && traffic().any(|traffic| traffic.alignment() < sector_bytes) {
            export.omit("offsets within a sector; --sector-size 512 keeps them for fio");
        }
        for step in &mut self.steps {
            if step.profile.fit_to(sector_bytes) {
                export.omit("sizes that are not whole sectors: they are rounded up");
            }
        }
        self.sector_bytes = sector_bytes;
    }

    /// A line for the top of a file, if some targets would refuse its requests.
    pub(crate) fn sector_warning(&self) -> Option<String> {
        (self.sector_bytes < LARGE_SECTOR).then(|| {
            "# It needs sectors of 512 bytes. For a 4Kn disk, export with --sector-size 4096."
                .to_owned()
        })
    }
}

impl Step {
    pub(crate) fn seconds(&self) -> f64 {
        (self.time_ns.end - self.time_ns.start) as f64 / 1e9
    }
}

/// One for each unbroken part of a span, and one for each silence between them.
fn stretches(workload: &BlockWorkload, duration_ns: u64) -> Vec<Stretch> {
    let (window_ns, mut stretches) = (workload.timeline.window_ns, Vec::<Stretch>::new());
    let parts = workload.timeline.spans().flat_map(|(span, windows)| {
        windows.chunk_by(|a, b| a.index + 1 == b.index).map(move |part| (span, part))
    });
    for (span, windows) in parts {
        let (Some(first), Some(last)) = (windows.first(), windows.last()) else { continue };
        let (start_ns, last_ns) = (first.index * window_ns, last.index * window_ns);
        let end_ns =
            last_ns.saturating_add(window_ns).min(duration_ns).max(last_ns.saturating_add(1));
        if let Some(earlier) = stretches.last().filter(|earlier| earlier.time_ns.end < start_ns) {
            stretches.push(Stretch {
                time_ns: earlier.time_ns.end..start_ns,
                requests: BTreeMap::new(),
            });
        }
        let share = windows.iter().map(|w| w.requests).sum::<u64>() as f64 / span.requests() as f64;
        let requests =
            BlockOp::ALL.map(|op| ((span.phase, op), share * span.load(op).count as f64));
        let requests = requests.into_iter().filter(|(_, count)| *count > 0.0).collect();
        stretches.push(Stretch { time_ns: start_ns..end_ns, requests });
    }
    stretches
}

fn join(stretches: &mut Vec<Stretch>, mut joins: impl FnMut(&Stretch, &Stretch) -> bool) {
    stretches.dedup_by(|later, earlier| {
        let is_joined = joins(earlier, later);
        if is_joined {
            earlier.time_ns.end = later.time_ns.end;
            for (key, count) in &later.requests {
                *earlier.requests.entry(*key).or_default() += count;
            }
        }
        is_joined
    });
}

impl Stretch {
    fn total(&self) -> f64 {
        self.requests.values().sum()
    }

    /// The requests that would move from one to the other if the two had one rate and mix.
    fn cost_of_joining(&self, later: &Self) -> f64 {
        let length = |stretch: &Self| (stretch.time_ns.end - stretch.time_ns.start) as f64;
        let own_share = length(self) / (length(self) + length(later)).max(1.0);
        let only_later = later.requests.keys().filter(|key| !self.requests.contains_key(key));
        let moved = self.requests.keys().chain(only_later).map(|key| {
            let [ours, theirs] = [self, later].map(|s| s.requests.get(key).copied().unwrap_or(0.0));
            (ours - (ours + theirs) * own_share).abs()
        });
        moved.sum()
    }
}
