//! Block requests, on devices and files.

mod action;
mod assign;
mod blocking;
mod region;
mod uring;

use std::collections::BTreeMap;

use iomold_events::{Batch, BlockOp, BlockRequest, Flags, StreamId};
use iomold_executor::{Attempt, Control, Data, MAX_TRANSFER, Target, Use};
use iomold_units::printable;

use self::{
    action::Action,
    region::{Region, room_for},
};
use crate::{
    Engine, Error, Options, Report, Workload,
    error::refuse,
    measure::{Change, Op},
    run::{Feed, Recorded, Run, threads},
    survey::Survey,
};

/// With no depth given.
const MAX_DEPTH: u16 = 1024;
const MAX_THREADS: u16 = 256;

pub(crate) fn replay(
    workload: &Workload<'_>,
    mut survey: Survey,
    options: &Options,
    control: &Control,
) -> Result<Report, Error> {
    survey.narrow(true, options.mode)?;
    let assignments = assign::assign(&options.targets, &survey)?;
    let mut targets = Vec::<Target>::new();
    for (path, streams) in &assignments {
        let target = Target::open(path, &use_for(streams, &survey, options))?;
        if targets.iter().any(|other| other.is_same_as(&target)) {
            refuse!("{} is named twice; name it once, and it takes both streams", path.display());
        }
        targets.push(target);
    }
    let (mut regions, mut places) = (BTreeMap::new(), Vec::new());
    for (index, (target, (_, streams))) in targets.iter().zip(&assignments).enumerate() {
        let ends: Vec<_> = streams.iter().map(|id| survey.streams[id].end).collect();
        for (id, region) in streams.iter().zip(Region::share(target, index, &ends, options.fit)?) {
            places.push((printable(&survey.streams[id].name), region.describe(target)));
            regions.insert(*id, region);
        }
    }

    let ring = match options.engine {
        Some(Engine::Threads) => None,
        Some(Engine::Uring) => Some(uring::open().to("use io_uring; try --engine threads")?),
        None => uring::open()
            .map_err(|error| {
                survey.warnings.push(format!("threads stand in for io_uring: {error}"));
            })
            .ok(),
    };
    let (engine, max_depth) =
        if ring.is_some() { (Engine::Uring, MAX_DEPTH) } else { (Engine::Threads, MAX_THREADS) };
    let data = Data::default();
    if !options.is_dry_run {
        for target in &mut targets {
            target.prepare(&data, control)?;
        }
    }

    let run = Run { workload, survey: &survey, options, control, engine, max_depth };
    let mut guide = survey.itinerary.as_ref().map(|itinerary| itinerary.guide());
    let translate = |batch: &Batch, feed: &mut Feed<'_, Action>| {
        for request in &batch.requests {
            if let Some(guide) = &mut guide {
                let Some((role, is_next)) = guide.admit() else { continue };
                feed.set_role(role, request.issued_ns, is_next);
            }
            translate(request, batch, &regions, &run, feed);
        }
        for late in &batch.late_completions {
            let is_issued = !options.is_read_only || late.op == BlockOp::Read;
            if guide.is_none() && is_issued && regions.contains_key(&late.stream) {
                feed.complete_late(late);
            }
        }
        Ok(guide.as_ref().is_none_or(|guide| !guide.is_finished()))
    };
    let ran = run.go(translate, |schedule| {
        if let Some(ring) = ring {
            return Ok(uring::drive(ring, schedule, &targets, &data).to("use io_uring")?);
        }
        let (targets, data) = (&targets, &data);
        threads::drive(schedule, run.depth(), || {
            |action: Action, clock| blocking::perform(&action, &targets[action.target], data, clock)
        });
        Ok(())
    })?;
    Ok(Report::new(&run, ran).at(places))
}

fn use_for(streams: &[StreamId], survey: &Survey, options: &Options) -> Use {
    let needs = || streams.iter().map(|id| &survey.streams[id]);
    Use {
        writes: needs().any(|needs| needs.writes),
        wanted_bytes: needs().map(|needs| room_for(needs.end)).fold(0, u64::saturating_add),
        size: options.size,
        overwrites: options.overwrites,
        is_read_only: options.is_read_only,
        is_dry_run: options.is_dry_run,
        is_buffered: options.is_buffered,
    }
}

fn translate(
    request: &BlockRequest,
    batch: &Batch,
    regions: &BTreeMap<StreamId, Region>,
    Run { options, survey, .. }: &Run<'_>,
    feed: &mut Feed<'_, Action>,
) {
    let BlockRequest { stream, op, flags, .. } = *request;
    let Some(region) = regions.get(&stream) else { return };
    match op {
        _ if options.is_read_only && op != BlockOp::Read => return feed.count(Change::ReadOnly),
        BlockOp::Flush if flags.contains(Flags::IMPLIED) => {
            feed.absorb(request);
            return feed.count(Change::Implied);
        }
        BlockOp::Flush => {}
        BlockOp::Other => return feed.count(Change::Unsupported),
        _ if request.size == 0 && !request.is_barrier() => return feed.count(Change::Empty),
        _ => {}
    }
    let op = if request.size == 0 { BlockOp::Flush } else { op };
    let limit = if op.moves_data() { MAX_TRANSFER } else { 1 << 31 };
    let (offset, size) = match op {
        BlockOp::Flush => (0, 0),
        _ => region.place(request.offset, request.size, limit, |change| feed.count(change)),
    };
    let is_write = op == BlockOp::Write;
    // The kernel marks every direct write as SYNC, and nothing from user space as either of these.
    let is_lazy = is_write && !flags.contains(Flags::SYNC) && survey.streams[&stream].has_flags;
    if is_lazy || flags.intersects(Flags::META | Flags::READAHEAD) {
        feed.count(Change::Flags);
    }
    let action = Action {
        target: region.target,
        op,
        offset,
        size,
        flushes_first: is_write && flags.contains(Flags::PREFLUSH),
        is_durable: is_write && flags.contains(Flags::FUA),
        hashes: if is_write { batch.hashes_of(request).into() } else { Box::default() },
    };
    let recorded = Recorded {
        stream,
        op: Op::Block(op),
        issued_ns: request.issued_ns,
        queue_ns: request.queue_ns.unwrap_or(0),
        latency_ns: request.latency_ns,
        bytes: if op.moves_data() { request.size.min(MAX_TRANSFER) } else { 0 },
        buffer_bytes: if op.moves_data() { size } else { 0 },
        has_failed: request.error.is_some(),
        thread: request.submitter.tid,
        wait: request.wait,
        cause: request.cause,
        is_awaited: !is_write || flags.contains(Flags::SYNC),
        blocks_thread: false,
        flags,
    };
    feed.push(recorded, action, false);
}
