//! Syscalls and NFS operations, in a folder or on an NFS server.
//!
//! `planner` follows the workload's `tree` twice. The first time shows what must be there at the
//! start, and the second gives actions, which `order` keeps from overtaking those that they rest on.

mod descriptors;
mod names;
mod order;
mod planner;
mod tree;

use std::{
    ffi::OsStr,
    path::{Path, PathBuf},
};

use iomold_events::{Batch, FileEvent, FileFlags, Flags};
use iomold_executor::{
    Action, Call, Control, Data, Export, Folder, MAX_TRANSFER, Needed, Site, Stage, Url,
};
use iomold_units::{bytes, count, printable};

use self::order::Order;
pub(crate) use self::planner::Planner;
use crate::{
    Engine, Error, Options, Report, Workload,
    error::refuse,
    measure::{Change, Op},
    run::{Feed, Recorded, Run, threads},
    survey::Survey,
};

/// With no depth given. Each has its own connection to an NFS server.
const MAX_THREADS: u16 = 64;

#[derive(Debug)]
pub(crate) enum Destination {
    /// It may be yet to be made.
    Folder(PathBuf),
    Nfs(Url),
}

impl Destination {
    /// `None` for what exists and is not a folder.
    pub(crate) fn of(target: &OsStr) -> Result<Option<Self>, Error> {
        let path = Path::new(target);
        Ok(match target.to_str().and_then(|text| text.split_once("://")) {
            Some(("nfs", rest)) => Some(Self::Nfs(rest.parse().map_err(Error::Refused)?)),
            Some(_) => refuse!("the only URLs that can be targets start with nfs://"),
            None => (path.is_dir() || !path.exists()).then(|| Self::Folder(path.to_owned())),
        })
    }

    pub(crate) fn planner(&self) -> Planner {
        Planner::new(matches!(self, Self::Nfs(_)))
    }
}

pub(crate) fn replay(
    workload: &Workload<'_>,
    mut survey: Survey,
    destination: &Destination,
    needed: &Needed,
    options: &Options,
    control: &Control,
) -> Result<Report, Error> {
    survey.narrow(false, options.mode)?;
    if options.is_read_only {
        refuse!(
            "a file replay must write its tree, in a new folder of its own, so it cannot be --read-only"
        );
    }
    if options.size.is_some() || options.is_buffered || options.engine == Some(Engine::Uring) {
        refuse!("--size, --buffered and --engine io_uring are for block requests");
    }
    if survey.itinerary.is_some() {
        refuse!("a plan is of block requests, so the target must be a device or a file");
    }
    let (engine, max_depth, planner) = (Engine::Threads, MAX_THREADS, destination.planner());
    let run = Run { workload, survey: &survey, options, control, engine, max_depth };
    match destination {
        Destination::Folder(path) => {
            replay_at(Folder::open(path)?, Change::Buffered, &run, needed, planner)
        }
        Destination::Nfs(url) => {
            replay_at(Export::mount(url)?, Change::Split, &run, needed, planner)
        }
    }
}

/// `adjustment` is what the site does to an action that it cannot take as it is.
fn replay_at(
    mut site: impl Site,
    adjustment: Change,
    run: &Run<'_>,
    needed: &Needed,
    mut planner: Planner,
) -> Result<Report, Error> {
    let Run { options, control, .. } = *run;
    site.check_room(needed)?;

    let (data, mut order) = (Data::default(), Order::default());
    let translate = |batch: &Batch, feed: &mut Feed<'_, Box<Action>>| {
        planner.meet(batch);
        for event in &batch.file_events {
            match planner.plan(event, batch.details_of(event)) {
                Ok(action) => {
                    order.tie(&planner.touched, feed);
                    if action.call.moves_data() && event.size > Some(MAX_TRANSFER.into()) {
                        feed.count(Change::Shortened);
                    }
                    let recorded = recorded(event, action.call);
                    feed.push(recorded, Box::new(action), planner.touched.may_fail);
                }
                Err(change) => feed.count(change),
            }
        }
        Ok(true)
    };
    let built = if options.is_dry_run {
        Ok(())
    } else {
        control.begin(Stage::Preparing(needed.bytes()));
        site.build(needed, &data, control)
    };
    let ran = built.map_err(Error::from).and_then(|()| {
        run.go(translate, |schedule| {
            threads::drive(schedule, run.depth(), || site.worker(&data));
            Ok(())
        })
    });
    let (found, kept) =
        (count(needed.found.len() as u64 - 1), if options.keeps_files { ", kept" } else { "" });
    let place = format!(
        "{}{kept}: {found} files and folders at the start, of {}",
        site.describe(),
        bytes(needed.bytes())
    );
    control.begin(Stage::Tidying);
    let cleared = if options.keeps_files { Ok(()) } else { site.clear() };

    let names = run.survey.streams.values().map(|needs| (printable(&needs.name), place.clone()));
    let mut report = Report::new(run, ran?).at(names);
    report.count(adjustment, site.adjusted());
    if let Err(iomold_executor::Error::Io { action, source }) = cleared {
        report.warn(format!("cannot {action}: {source}"));
    }
    Ok(report)
}

fn recorded(event: &FileEvent, call: Call) -> Recorded {
    let moved = event.transferred.or(event.size).filter(|_| event.op.moves_data());
    Recorded {
        stream: event.stream,
        op: Op::File(event.op),
        issued_ns: event.issued_ns,
        queue_ns: 0,
        latency_ns: event.latency_ns,
        bytes: moved.unwrap_or(0).min(MAX_TRANSFER.into()) as u32,
        buffer_bytes: if let Call::Read { size, .. } | Call::Write { size, .. } = call {
            size
        } else {
            0
        },
        // Looking for a name that is not there is no failure of a replay, nor of its original.
        has_failed: false,
        thread: event.submitter.tid,
        wait: event.wait,
        cause: None,
        flags: Flags::empty(),
        is_awaited: true,
        blocks_thread: !event.flags.intersects(FileFlags::AIO | FileFlags::URING),
    }
}
