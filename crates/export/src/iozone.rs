//! IOzone command lines, in its throughput mode: each worker has a file of its own.

use std::collections::BTreeMap;

use iomold_units as units;

use crate::{
    Export,
    plan::{Plan, Step},
    profile::RequestKind,
};

const KIB: u64 = 1 << 10;
/// Records are whole pages, or reading back IOzone's pattern with another size would fail.
const RECORD_KIB: std::ops::RangeInclusive<u64> = 4..=16 * KIB;
const MAX_WORKERS: u64 = 64;
/// The mix is set by how many workers read, so it needs a few.
const MIXED_WORKERS: u64 = 10;

struct Run {
    options: String,
    workers: u64,
    record_kib: u64,
    requests: f64,
}

pub(crate) fn write(plan: &Plan<'_>, stem: &str, title: &str, export: &mut Export) {
    let runs: Vec<Run> = plan.steps.iter().filter_map(run).collect();
    let workers = runs.iter().map(|run| run.workers).max().unwrap_or(1);
    let working_set =
        plan.workload.locality.as_ref().map_or(0, |locality| locality.working_set_bytes);
    let file_kib = (working_set / KIB / workers).max(1).next_multiple_of(*RECORD_KIB.end());
    let files =
        |workers: u64| (1..=workers).map(|n| format!(" iozone.{n}")).collect::<Vec<_>>().concat();
    let mut lines = vec![
        "#!/bin/sh".to_owned(),
        format!("# {title}"),
        format!(
            "# Run it from a folder on the target. It makes {} of files there.",
            units::bytes(file_kib.saturating_mul(KIB * workers))
        ),
        "set -e".to_owned(),
        format!("iozone -i 0 -I -w -+n -r 1024k -s {file_kib}k -t {workers} -F{}", files(workers)),
    ];
    for Run { options, workers, record_kib, requests } in runs {
        let records =
            (requests / workers as f64).round().clamp(1.0, (file_kib / record_kib) as f64);
        let (passes, kib) =
            ((requests / workers as f64 / records).round().max(1.0), records as u64 * record_kib);
        let command = format!(
            "iozone {options} -I -O -w -x -+n -r {record_kib}k -s {kib}k -t {workers} -F{}",
            files(workers)
        );
        lines.push(if passes > 1.0 {
            format!("for _ in $(seq {passes}); do {command}; done")
        } else {
            command
        });
    }
    export.omit("rates, durations and silences: each step issues its requests as fast as it can");
    export.omit("more than one size in a step: it takes the commonest, in whole pages");
    export.omit("a mix finer than one worker, or of sequential and random requests");
    export.omit("reuse, jumps and alignment: a pass visits each record once");
    export.omit("flushes, discards, write-zeroes and flags; mostly durable writes become O_DSYNC");
    export.add(format!("{stem}.sh"), &lines);
}

fn run(step: &Step) -> Option<Run> {
    let profile = &step.profile;
    let (mut sizes, mut sequential) = (BTreeMap::<u64, f64>::new(), 0.0);
    for (_, traffic) in profile.kinds.iter().filter(|(kind, _)| **kind != RequestKind::Discard) {
        for (size, requests) in &traffic.sizes {
            *sizes.entry(*size).or_default() += requests;
        }
        sequential += traffic.sequential;
    }
    let (size, _) = sizes.iter().max_by(|a, b| a.1.total_cmp(b.1))?;
    let writes = profile.requests(&[RequestKind::Write, RequestKind::DurableWrite]);
    let requests = writes + profile.requests(&[RequestKind::Read]);
    let reads = (100.0 * (1.0 - writes / requests)).round() as u64;
    let is_mixed = (5..=95).contains(&reads);
    // With 1%, fewer than 100 workers hold no reader.
    let share = if is_mixed {
        reads
    } else if reads > 50 {
        100
    } else {
        1
    };
    let order = if sequential > requests / 2.0 { " -+B" } else { "" };
    let is_durable =
        profile.requests(&[RequestKind::DurableWrite]) + profile.flushes > writes / 2.0;
    Some(Run {
        options: format!("-i 8 -+p {share}{order}{}", if is_durable { " -+D" } else { "" }),
        workers: profile.depth.clamp(if is_mixed { MIXED_WORKERS } else { 1 }, MAX_WORKERS),
        record_kib: size
            .div_ceil(KIB)
            .next_multiple_of(4)
            .clamp(*RECORD_KIB.start(), *RECORD_KIB.end()),
        requests,
    })
}
