//! What a replay found. docs/replay.md lists the keys of its JSON.

mod text;

use std::{collections::BTreeMap, num::NonZero, thread};

use iomold_doubts::Doubts;
use iomold_units::{count, duration, percent};
use serde::Serialize;

use crate::{
    Engine, Mode, Plan, Workload,
    measure::{Change, Changes, Cost, Figures, HOPELESS, LATE_NS, Percentiles, Ran, Results},
    run::Run,
};

/// Lateness or starvation is mentioned beyond this share, and busyness beyond the rest.
const NOTABLE: f64 = 0.05;

/// The results of a replay, as text or through serde.
#[derive(Debug, Serialize)]
pub struct Report {
    mode: &'static str,
    engine: &'static str,
    depth: u16,
    dry_run: bool,
    complete: bool,
    /// By stream.
    targets: BTreeMap<String, String>,
    #[serde(flatten)]
    replayed: Figures,
    lateness_ns: Percentiles,
    cpu: Cost,
    /// Absent if the replay was cut short.
    #[serde(skip_serializing_if = "Option::is_none")]
    original: Option<Figures>,
    #[serde(skip_serializing_if = "Option::is_none")]
    plan: Option<Estimate>,
    changes: Changes,
    failures: BTreeMap<String, u64>,
    warnings: Vec<String>,
    /// Those of the input. Their texts are among the warnings.
    doubts: Doubts,
}

/// What a plan's intervals say of the whole trace.
#[derive(Debug, Serialize)]
struct Estimate {
    weighted_response_ns: u64,
    /// The same from the recorded latencies, and their true mean.
    #[serde(skip_serializing_if = "Option::is_none")]
    recorded_weighted_response_ns: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    recorded_response_ns: Option<u64>,
    unmeasured_requests: u64,
    trace_duration_ns: u64,
    saved_ns: u64,
}

impl Report {
    pub(crate) fn new(run: &Run<'_>, Ran { fed, results, cost }: Ran) -> Self {
        let complete = results.as_ref().map_or(!run.control.is_stopped(), |all| all.is_complete);
        let results = results.unwrap_or_else(|| Results::new(fed.original.window_ns));
        let mut replayed = results.tally.figures();
        let mut original = fed.original;
        if matches!(run.workload, Workload::Plan(..)) {
            replayed.duration_ns =
                results.span_ns.map_or(0, |(start_ns, end_ns)| end_ns.saturating_sub(start_ns));
            for item in [&mut replayed, &mut original] {
                item.drop_rates();
            }
        }
        let mut report = Self {
            mode: run.options.mode.name(),
            engine: run.engine.name(),
            depth: run.depth(),
            dry_run: run.options.is_dry_run,
            complete,
            targets: BTreeMap::new(),
            replayed,
            lateness_ns: results.lateness.percentiles(),
            cpu: cost,
            original: complete.then_some(original),
            plan: None,
            changes: fed.changes,
            failures: BTreeMap::new(),
            warnings: run.survey.warnings.clone(),
            doubts: run.survey.doubts.clone(),
        };
        if let Workload::Plan(plan, ..) = run.workload {
            report.plan = report.estimate(plan, run, &results);
        }
        report.judge(run, &results);
        report.failures = results.failures;
        report
    }

    /// Whether it ran to the end, and no request failed that had not failed when recorded.
    pub fn is_success(&self) -> bool {
        self.complete && self.failures.is_empty()
    }

    /// What qualifies the results, such as that the replayer was the bottleneck.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    /// Says where each stream went.
    pub(crate) fn at(self, targets: impl IntoIterator<Item = (String, String)>) -> Self {
        Self { targets: targets.into_iter().collect(), ..self }
    }

    pub(crate) fn count(&mut self, change: Change, times: u64) {
        self.changes.add(change, times);
    }

    pub(crate) fn warn(&mut self, warning: String) {
        self.warnings.push(warning);
    }

    fn estimate(&self, plan: &Plan, run: &Run<'_>, results: &Results) -> Option<Estimate> {
        let weighted = |figures: &Figures| {
            let means = plan.intervals().iter().zip(&figures.intervals);
            let means = means.filter_map(|(interval, sums)| {
                Some((interval.weight as f64, sums.mean_latency_ns()? as f64))
            });
            let (weights, sum) = means
                .fold((0.0, 0.0), |(all, sum), (weight, mean)| (all + weight, sum + weight * mean));
            (weights > 0.0).then(|| (sum / weights) as u64)
        };
        let itinerary = run.survey.itinerary.as_ref()?;
        Some(Estimate {
            weighted_response_ns: weighted(&self.replayed)?,
            recorded_weighted_response_ns: weighted(self.original.as_ref()?),
            recorded_response_ns: itinerary.mean_latency_ns,
            unmeasured_requests: results.unmeasured,
            trace_duration_ns: plan.duration_ns(),
            saved_ns: plan.duration_ns().saturating_sub(self.replayed.duration_ns),
        })
    }

    fn judge(&mut self, run: &Run<'_>, results: &Results) {
        let of_requests = |part: u64| part as f64 / self.replayed.requests.max(1) as f64;
        let of_time = |part_ns: u64| part_ns as f64 / self.replayed.duration_ns.max(1) as f64;
        let late = |part: u64| {
            format!(
                "{} of requests were over {} late",
                percent(of_requests(part)),
                duration(LATE_NS)
            )
        };
        let busy = if run.engine == Engine::Uring {
            self.cpu.share(self.cpu.thread_ns)
        } else {
            let cores = thread::available_parallelism().map_or(1, NonZero::get);
            self.cpu.share(self.cpu.user_ns + self.cpu.system_ns) / cores as f64
        };
        let bottleneck = if of_time(results.starved_ns) > NOTABLE && results.starved_ns > LATE_NS {
            let starved = percent(of_time(results.starved_ns).min(1.0));
            Some(format!(
                "it waited for its input {starved} of the time; a .iot trace is the fastest to read"
            ))
        } else if of_requests(results.neglected) > NOTABLE {
            Some(format!("{}, though the target had room", late(results.neglected)))
        } else {
            let is_busy = run.options.mode == Mode::FlatOut && busy > 1.0 - NOTABLE;
            is_busy.then(|| {
                "it never ran out of work, so the target may be faster than this".to_owned()
            })
        };
        self.warnings
            .extend(bottleneck.map(|why| format!("the replayer was the bottleneck: {why}")));
        if of_requests(results.held) > NOTABLE {
            let depth = count(self.depth.into());
            self.warnings.push(format!(
                "the target fell behind: {}, waiting for earlier ones or at the limit of {depth} in flight",
                late(results.held)
            ));
        }
        if results.is_hopeless() {
            self.warnings.push(format!(
                "the replay ended after {} failures in a row",
                count(HOPELESS.into())
            ));
        }
    }
}
