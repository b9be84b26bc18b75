//! Syscalls and NFS operations, in a folder or on an NFS server.
//!
//! `planner` follows the workload's `tree` twice. The first time shows what must be there at the
//! start, and the second gives actions, which `order` keeps from overtaking those that they rest on.
//!
//! Nothing can leave the replay's own folder: that is new and private, every name in it is made
//! here, and every symbolic link leads nowhere.

mod action;
mod descriptors;
mod local;
mod names;
mod nfs;
mod order;
mod planner;
mod tree;

use std::{
    ffi::OsStr,
    path::{Path, PathBuf},
};

use iomold_analysis::units::{bytes, count, printable};
use iomold_trace::{Batch, FileEvent, FileFlags, Flags};

pub(crate) use self::planner::Planner;
use self::{
    action::{Action, Call},
    local::Folder,
    nfs::Export,
    order::Order,
    tree::Needed,
};
use crate::{
    Control, Engine, Error, Options, Report, Stage, Workload,
    data::{Data, MAX_TRANSFER},
    error::refuse,
    report::Change,
    run::{Clock, Feed, Op, Outcome, Recorded, Run, threads},
    survey::Survey,
};

/// With no depth given. Each has its own connection to an NFS server.
const MAX_THREADS: u16 = 64;
/// What a file system spends on a name, at a guess.
const BYTES_PER_NAME: u64 = 4096;

#[derive(Debug)]
pub(crate) enum Destination {
    /// It may be yet to be made.
    Folder(PathBuf),
    Nfs(nfs::Url),
}

/// Somewhere that files can be made.
trait Site: Sync {
    /// Bytes, and files if there is a limit.
    fn free(&mut self) -> Result<(u64, Option<u64>), Error>;

    /// Makes the replay's own folder, and in it what was there at the start.
    fn build(&mut self, needed: &Needed, data: &Data, control: &Control) -> Result<(), Error>;

    /// The replay's own folder, or before that is made, its parent.
    fn describe(&self) -> String;

    fn worker(&self, data: &Data) -> impl FnMut(Box<Action>, Clock) -> Outcome;

    /// The one change that the workers may make, and how often they have.
    fn changes(&self) -> (Change, u64);

    /// Removes all that was built.
    fn clear(&mut self) -> Result<(), Error>;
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
        Destination::Folder(path) => replay_at(Folder::open(path)?, &run, needed, planner),
        Destination::Nfs(url) => replay_at(Export::mount(url)?, &run, needed, planner),
    }
}

fn replay_at(
    mut site: impl Site,
    run: &Run<'_>,
    needed: &Needed,
    mut planner: Planner,
) -> Result<Report, Error> {
    let Run { options, control, .. } = *run;
    let (space, names) = (needed.bytes().saturating_add(needed.growth), needed.most_names);
    let space = space.saturating_add(names * BYTES_PER_NAME);
    let (free, free_names) = site.free()?;
    if space > free - free / 20 || free_names.is_some_and(|free| names > free) {
        let free_names =
            free_names.map(|free| format!(" and {} files", count(free))).unwrap_or_default();
        refuse!(
            "the replay needs {} and {} files, and {} has room for {}{free_names}",
            bytes(space),
            count(names),
            site.describe(),
            bytes(free)
        );
    }

    let (data, mut order) = (Data::new(), Order::default());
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
    let report = built.and_then(|()| {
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
    let (mut report, (change, times)) = (report?.at(names), site.changes());
    report.count(change, times);
    if let Err(Error::Io { action, source }) = cleared {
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
