//! Filebench 1.5 workloads. Filebench exits after a run, so each step is a file of its own.

use iomold_units as units;

use crate::{
    Export,
    plan::{Plan, Step},
    profile::RequestKind,
    whole_parts,
};

/// Each thread repeats a cycle of this many requests. Filebench has room for some 290 flowops.
const CYCLE: u64 = 100;
/// It waits for its turn once in so many.
const PACED_TOGETHER: u64 = 5;
const MAX_THREADS: u64 = 64;

pub(crate) fn write(plan: &Plan<'_>, stem: &str, title: &str, export: &mut Export) {
    let mut script = vec![
        "#!/bin/sh".to_owned(),
        format!("# {title}"),
        format!(
            "# Run it from a folder on the target. It makes a file of {} there.",
            units::bytes(plan.target_bytes)
        ),
    ];
    script.extend(plan.sector_warning());
    script.push("set -e".to_owned());
    let mut now_ns = plan.steps[0].time_ns.start;
    for (number, step) in (1..).zip(&plan.steps) {
        let flowops = flowops(plan, step);
        if flowops.is_empty() {
            continue;
        }
        let idle = step.time_ns.start - std::mem::replace(&mut now_ns, step.time_ns.end);
        if idle >= 1_000_000_000 {
            script.push(format!("sleep {}", idle / 1_000_000_000));
        }
        let name = format!("{stem}-{number:02}.f");
        script.push(command(&name));

        let rate = step.profile.requests(&[
            RequestKind::Read,
            RequestKind::Write,
            RequestKind::DurableWrite,
        ]) / step.seconds();
        if rate < 10.0 {
            export.omit("low rates and short steps exactly: both are whole numbers of at least 1");
        }
        // A thread that does not get through its cycle leaves out the rarer requests.
        let threads = (rate * step.seconds() / CYCLE as f64) as u64 / 4;
        let threads = threads.clamp(1, step.profile.depth.min(MAX_THREADS));
        let mut lines = vec![
            format!("# {title} Step {number} of {}.", plan.steps.len()),
            "set $dir=\"./filebench\"".to_owned(),
            format!("eventgen rate={}", rate.round().max(1.0)),
            format!("define file name=data,path=$dir,size={},prealloc,reuse", plan.target_bytes),
            "define process name=mould,instances=1 {".to_owned(),
            format!("  thread name=worker,instances={threads} {{"),
        ];
        lines.extend(flowops.into_iter().map(|flowop| format!("    flowop {flowop}")));
        lines.extend([
            "  }".to_owned(),
            "}".to_owned(),
            format!("run {}", step.seconds().round().max(1.0)),
        ]);
        export.add(name, &lines);
    }
    export.omit("the miss-ratio curve: random requests are uniform over the working set");
    export.omit("short jumps, run lengths and alignment: an offset is a multiple of its size");
    export.omit("sequential writes beyond a cycle of 100 requests, after which they start again");
    export.omit("shares below 1%, discards, write-zeroes and flags; FUA becomes O_SYNC");
    export.omit("flushes beyond one for each request, or without any write");
    export.add(format!("{stem}.sh"), &script);
}

/// Runs the workload of this name, which lies beside the script. Filebench's processes share
/// pointers to code, and crash unless `setarch` gives them all the same addresses.
pub(crate) fn command(name: &str) -> String {
    format!("setarch \"$(uname -m)\" -R filebench -f \"$(dirname \"$0\")/{name}\"")
}

/// Each kind has its own descriptors, since flags and the position belong to a descriptor.
fn flowops(plan: &Plan<'_>, step: &Step) -> Vec<String> {
    let mut groups = Vec::new();
    for (&kind, traffic) in
        step.profile.kinds.iter().filter(|(kind, _)| **kind != RequestKind::Discard)
    {
        let sequential = traffic.sequential / traffic.requests;
        for (is_random, share) in [(false, sequential), (true, 1.0 - sequential)] {
            groups
                .extend(traffic.sizes.iter().map(|(size, n)| (kind, is_random, *size, n * share)));
        }
    }
    let working_set =
        plan.workload.locality.as_ref().map_or(0, |locality| locality.working_set_bytes);
    let working_set = working_set.max(step.profile.largest_size()).min(plan.target_bytes);

    let repeats: Vec<u64> = whole_parts(groups.iter().map(|group| group.3), CYCLE).collect();
    let all: f64 = groups.iter().map(|group| group.3).sum();
    let syncs = ((CYCLE as f64 * step.profile.flushes / all).round() as u64).min(CYCLE);
    let writes: u64 = groups
        .iter()
        .zip(&repeats)
        .filter(|(group, _)| group.0 != RequestKind::Read)
        .map(|(_, repeats)| repeats)
        .sum();

    let (mut flowops, mut appended, mut written) = (Vec::new(), Vec::new(), 0);
    for (number, group) in (0..).zip(interleaved(&repeats)) {
        let (kind, is_random, size, _) = groups[group];
        let fd = kind as u8 + 1;
        let verb = if kind == RequestKind::Read { "read" } else { "write" };
        let durable = if kind == RequestKind::DurableWrite { ",dsync" } else { "" };
        let random =
            if is_random { format!(",random,workingset={working_set}") } else { String::new() };
        if number % PACED_TOGETHER == 0 {
            flowops.push(format!("eventlimit name=pace{number},iters={PACED_TOGETHER}"));
        }
        flowops.push(format!(
            "{verb} name=io{number},filename=data,fd={fd},iosize={size},directio{durable}{random}"
        ));
        if kind == RequestKind::Read {
            continue;
        }
        written += 1;
        let due = syncs * written / writes - syncs * (written - 1) / writes;
        if due > 0 {
            flowops.push(format!("fsync name=flush{number},fd={fd},iters={due}"));
        }
        if !is_random && !appended.contains(&fd) {
            appended.push(fd);
        }
    }
    // Sequential writes never wrap, and would fill the file system.
    flowops.extend(appended.into_iter().map(|fd| format!("closefile name=rewind{fd},fd={fd}")));
    flowops
}

/// Each index as often as `repeats` says, spread evenly, so that any part of a cycle has its mix.
fn interleaved(repeats: &[u64]) -> Vec<usize> {
    let mut places: Vec<(f64, usize)> = Vec::new();
    for (index, times) in repeats.iter().enumerate() {
        places.extend((0..*times).map(|turn| ((turn as f64 + 0.5) / *times as f64, index)));
    }
    places.sort_by(|a, b| a.0.total_cmp(&b.0));
    places.into_iter().map(|(_, index)| index).collect()
}
