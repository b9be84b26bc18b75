//! A fio job file. Each step is a group of jobs that run together, one or more for each kind of
//! request, so that the mix comes from their rates and not from whole percentages.

use std::cmp::Reverse;

use iomold_model::Content;
use iomold_units as units;

use crate::{
    Export,
    plan::{Plan, Step},
    profile::{Profile, RequestKind, Traffic},
    whole_parts,
    zones::Zones,
};

/// fio takes at most this many sizes in a `bssplit`.
const MAX_SIZES: usize = 64;
/// fio's Poisson process counts in whole requests a second and whole microseconds.
const POISSON_RATES: std::ops::Range<f64> = 50.0..20_000.0;

pub(crate) fn write(plan: &Plan<'_>, stem: &str, title: &str, export: &mut Export) {
    let traffic = plan.steps.iter().flat_map(|step| step.profile.kinds.values());
    let size = traffic.map(|traffic| Zones::new(plan, traffic).bytes).max().unwrap_or(0);
    if size < plan.target_bytes {
        export.omit("a small working set spread over a wide range, unless the model has regions");
    }
    let discards =
        plan.steps.iter().any(|step| step.profile.kinds.contains_key(&RequestKind::Discard));
    let target = if discards { "a device that can discard," } else { "a file or device" };
    let mut lines = vec![
        format!("# {title}"),
        format!("# It OVERWRITES its target, {target} of at least {}:", units::bytes(size)),
        format!("#   TARGET=/dev/DISK fio {stem}.fio"),
    ];
    lines.extend(plan.sector_warning());
    lines.push(String::new());
    // `filename` would be split at each colon, and names under `/dev/disk/by-path` have several.
    let global = "[global] filename_format=${TARGET} direct=1 ioengine=libaio thread time_based norandommap group_reporting";
    lines.extend(global.split(' ').map(str::to_owned));

    for (number, step) in (1..).zip(&plan.steps) {
        for (index, (name, job)) in jobs(plan, step).into_iter().enumerate() {
            lines.extend([String::new(), format!("[step-{number}-{name}]")]);
            if index == 0 {
                lines.push("new_group".to_owned());
            }
            lines.extend(job.options());
        }
        if step.profile.flushes
            > 1.05 * step.profile.requests(&[RequestKind::Write, RequestKind::DurableWrite])
        {
            export.omit("flushes beyond one for each write");
        }
        if step.profile.inexpressible > 0.0 {
            export.omit("write-zeroes and zone operations");
        }
    }
    if plan.workload.content.is_some() {
        export
            .omit("which blocks are duplicates or zeros: a duplicate repeats the write before it");
    }
    export.omit("the exact miss-ratio curve: zones only approach it");
    export.omit(
        "short jumps, run lengths and interleaved runs: a request is either sequential or random",
    );
    export.omit("the META and readahead flags; every direct write is SYNC");
    export.add(format!("{stem}.fio"), &lines);
}

/// Each with its name.
fn jobs<'a>(plan: &'a Plan<'a>, step: &'a Step) -> Vec<(String, Job<'a>)> {
    let mut jobs = Vec::new();
    for (&kind, traffic) in &step.profile.kinds {
        for (tier, sizes) in (1..).zip(tiers(traffic)) {
            for (index, (share, flushes_every)) in
                flushing(&step.profile, kind).into_iter().enumerate()
            {
                let sizes =
                    sizes.iter().map(|(size, requests)| (*size, requests * share)).collect();
                let job = Job { plan, step, kind, traffic, sizes, flushes_every };
                let rarer = if tier == 1 { String::new() } else { format!("-rarer-{tier}") };
                let flushed = if index == 0 { "" } else { "-flushed-less" };
                jobs.push((format!("{}{rarer}{flushed}", job.name()), job));
            }
        }
    }
    jobs
}

/// Shares of the requests, each with how many of them lie between two flushes. That must be a whole
/// number, so a ratio such as 1.5 takes two jobs.
fn flushing(profile: &Profile, kind: RequestKind) -> Vec<(f64, Option<u64>)> {
    if !matches!(kind, RequestKind::Write | RequestKind::DurableWrite) || profile.flushes < 1.0 {
        return vec![(1.0, None)];
    }
    let exact = (profile.requests(&[RequestKind::Write, RequestKind::DurableWrite])
        / profile.flushes)
        .clamp(1.0, 1e9);
    if (exact.round() / exact - 1.0).abs() <= 0.02 {
        return vec![(1.0, Some(exact.round() as u64))];
    }
    let (fewer, more) = (exact.floor(), exact.ceil());
    let share = (1.0 / exact - 1.0 / more) / (1.0 / fewer - 1.0 / more);
    vec![(share, Some(fewer as u64)), (1.0 - share, Some(more as u64))]
}

/// Sizes with their requests.
type Sizes = Vec<(u64, f64)>;

/// Splits off the common sizes, and then splits the rest, until whole percentages describe them.
fn tiers(traffic: &Traffic) -> Vec<Sizes> {
    let mut rest: Sizes = traffic.sizes.iter().map(|(size, requests)| (*size, *requests)).collect();
    let mut tiers = Vec::new();
    while tiers.len() < 2 && misdescribed(&rest) > 0.01 * traffic.requests {
        let mut commonest = rest.clone();
        commonest.sort_by_key(|(_, requests)| Reverse(requests.to_bits()));
        commonest.truncate(MAX_SIZES / 4);
        let least = commonest.iter().map(|(_, requests)| requests).sum::<f64>() / 50.0;
        commonest.retain(|(_, requests)| *requests >= least);
        if commonest.len() == rest.len() {
            break;
        }
        tiers.push(rest.extract_if(.., |entry| commonest.contains(entry)).collect());
    }
    let is_close = misdescribed(&rest) <= 0.01 * traffic.requests;
    let parts = if is_close { 1 } else { rest.len().div_ceil(MAX_SIZES / 2).min(4) };
    tiers.extend(rest.chunks(rest.len().div_ceil(parts)).map(<[_]>::to_vec));
    tiers
}

fn percentages(sizes: &Sizes) -> impl Iterator<Item = u64> {
    let step = if sizes.len() > MAX_SIZES { 2 } else { 1 };
    whole_parts(sizes.iter().map(|(_, requests)| *requests), 100 / step)
        .map(move |part| part * step)
}

fn misdescribed(sizes: &Sizes) -> f64 {
    let all: f64 = sizes.iter().map(|(_, requests)| requests).sum();
    let errors =
        sizes.iter().zip(percentages(sizes)).map(|((_, n), part)| n - all * part as f64 / 100.0);
    errors.map(f64::abs).sum::<f64>() / 2.0
}

struct Job<'a> {
    plan: &'a Plan<'a>,
    step: &'a Step,
    kind: RequestKind,
    traffic: &'a Traffic,
    sizes: Sizes,
    /// It flushes after so many writes.
    flushes_every: Option<u64>,
}

impl Job<'_> {
    fn name(&self) -> &'static str {
        match self.kind {
            RequestKind::Read => "read",
            RequestKind::Write => "write",
            RequestKind::DurableWrite => "fua",
            RequestKind::Discard => "trim",
        }
    }

    fn options(&self) -> Vec<String> {
        let Self { plan, step, kind, traffic, sizes, flushes_every } = self;
        let profile = &step.profile;
        let split = sizes.iter().map(|(size, _)| *size).zip(percentages(sizes));
        let split: Vec<(u64, u64)> = split.filter(|(_, percent)| *percent > 0).collect();
        let requests: f64 = sizes.iter().map(|(_, requests)| requests).sum();
        let all: f64 = profile.kinds.values().map(|traffic| traffic.requests).sum();
        let direction = if *kind == RequestKind::DurableWrite { "write" } else { self.name() };
        let random = (100.0 * (1.0 - traffic.sequential / traffic.requests)).round();
        let Zones { bytes, shares } = Zones::new(plan, traffic);
        let alignment = traffic.alignment().min(bytes / 200).clamp(plan.sector_bytes, 1 << 20);
        let alignment: u64 = 1 << alignment.ilog2();
        let runtime_ms = (step.seconds() * 1e3).round().max(1.0);

        let mut options = vec![
            // This counts from the start of the run, so steps do not drift as with `stonewall`.
            format!(
                "startdelay={}ms",
                (step.time_ns.start - plan.steps[0].time_ns.start) / 1_000_000
            ),
            format!("runtime={runtime_ms}ms"),
            format!("rw=rand{direction}"),
            format!("percentage_random={random}"),
            format!("bssplit={}", list(split.iter().copied())),
            format!("blockalign={alignment}"),
            format!("size={bytes}"),
            format!("iodepth={}", (profile.depth as f64 * requests / all).ceil().max(1.0)),
        ];
        // fio would otherwise round every size down to a multiple of the smallest.
        if split.iter().any(|(size, _)| !size.is_multiple_of(split[0].0)) {
            options.push("bs_unaligned".to_owned());
        }
        let rate = requests * 1e3 / runtime_ms;
        // With flushes, fio 3.33's Poisson process divides by zero.
        if POISSON_RATES.contains(&rate) && !profile.has_steady_gaps && flushes_every.is_none() {
            options
                .extend([format!("rate_iops={}", rate.round()), "rate_process=poisson".to_owned()]);
        } else {
            // At a steady rate, `rate_iops` would count every request as one of the smallest size.
            let mean_size =
                split.iter().map(|(size, percent)| size * percent).sum::<u64>() as f64 / 100.0;
            options.push(format!("rate={}", (rate * mean_size).round().max(1.0)));
        }
        if shares.len() > 1 {
            options.push(format!("random_distribution=zoned:{}", list(shares.into_iter())));
        }
        let content = plan.workload.content.as_ref().filter(|_| direction == "write");
        if let Some(ratio) = content.and_then(Content::written_duplicate_ratio) {
            // Without refilling, fio writes the same few buffers whatever is asked for.
            options.extend([
                "refill_buffers".to_owned(),
                format!("dedupe_percentage={}", (100.0 * ratio).round()),
            ]);
        }
        if *kind == RequestKind::DurableWrite {
            options.push("sync=dsync".to_owned());
        }
        options.extend(flushes_every.map(|writes| format!("fdatasync={writes}")));
        options
    }
}

fn list(pairs: impl Iterator<Item = (u64, u64)>) -> String {
    pairs.map(|(a, b)| format!("{a}/{b}")).collect::<Vec<_>>().join(":")
}
