//! A call or an asynchronous request that is under way, and the events that it comes to.

use std::num::NonZero;

use iomold_ebpf::syscall::{File, IN_URING, Submitted, data, work};
use iomold_events::{FileEvent, FileFlags, FileId, FileOp, Submitter};

use super::written::Written;
use crate::calls::{Flags, Meaning};

#[derive(Debug)]
pub(super) struct Work {
    pub(super) ticket: u64,
    pub(super) began_ns: u64,
    pub(super) submitter: Submitter,
    pub(super) what: What,
    /// The two subjects, and the first as it was afterwards.
    pub(super) files: [Option<File>; 3],
    /// The path of each subject.
    pub(super) names: [Written; 2],
}

#[derive(Debug)]
pub(super) enum What {
    Call(Meaning, [u64; 5]),
    /// An `io_submit`, with the place and key of each of its requests so far.
    Submission(Vec<(u16, u64)>),
    Request(Submitted),
}

/// How work ended.
#[derive(Clone, Copy, Debug)]
pub(super) struct End {
    pub(super) time_ns: u64,
    pub(super) result: i64,
    pub(super) fetched: u64,
}

impl Work {
    /// The event of one subject, without its stream and paths.
    pub(super) fn event(&self, role: usize, end: Option<End>) -> Option<FileEvent> {
        let mut event = FileEvent::new(<_>::default(), self.began_ns, FileOp::Read);
        let file = self.files[role];
        event.submitter = self.submitter;
        event.file =
            file.map(|File { device, inode, generation, .. }| FileId { device, inode, generation });
        event.flags.set(FileFlags::FOLDER, file.is_some_and(|file| file.is_folder != 0));
        event.file_size = file.map(|file| file.size);
        event.latency_ns = end.map(|end| end.time_ns.saturating_sub(self.began_ns));
        event.error = end.and_then(|end| {
            NonZero::new(if (-4095..0).contains(&end.result) { -end.result as u16 } else { 0 })
        });
        let transfer_flags = match &self.what {
            What::Call(meaning, arguments) => {
                let argument =
                    |place: u8| usize::from(place).checked_sub(2).map(|index| arguments[index]);
                describe_call(&mut event, meaning, argument, end.map(|end| end.fetched), role)?
            }
            What::Request(request) => describe_request(&mut event, request),
            What::Submission(_) => return None,
        };
        match (event.op, file) {
            (FileOp::Read | FileOp::Write, Some(file)) => {
                event.flags |= open_flags(file.flags) | from_transfer_flags(transfer_flags);
                event.transferred = end.map(|end| end.result.max(0) as u64);
                event.offset = Some(self.real_offset(&event, &file));
            }
            (FileOp::Open, Some(file)) => {
                event.flags.set(FileFlags::CREATED, file.is_created != 0);
                event.parent = Some(file.position);
            }
            _ => {}
        }
        Some(event)
    }

    fn real_offset(&self, event: &FileEvent, file: &File) -> u64 {
        let before = |end: u64| end.saturating_sub(event.transferred.unwrap_or(0));
        let appends = event.op == FileOp::Write && event.flags.contains(FileFlags::APPEND);
        // A ring's file was looked at when it was all over.
        let is_after = event.flags.contains(FileFlags::URING);
        match (event.offset.filter(|offset| *offset != u64::MAX), self.files[2]) {
            (None, Some(after)) if appends => before(after.position),
            _ if appends && is_after => before(file.size),
            _ if appends => file.size,
            (Some(offset), _) => offset,
            _ if is_after => before(file.position),
            _ => file.position,
        }
    }
}

/// Returns its `RWF_` flags, unless the call turns out not to be about a file.
fn describe_call(
    event: &mut FileEvent,
    meaning: &Meaning,
    argument: impl Fn(u8) -> Option<u64>,
    fetched: Option<u64>,
    role: usize,
) -> Option<u32> {
    let word = |place: u8| argument(place).or(fetched).unwrap_or(0) as u32;
    (event.op, event.offset) = (meaning.op, argument(meaning.layout.offset));
    event.size =
        if meaning.layout.data == data::VECTORS { fetched } else { argument(meaning.size) };
    if meaning.op == FileOp::Read && meaning.layout.data == data::NONE {
        event.op = [FileOp::Read, FileOp::Write][role];
        event.flags |= FileFlags::SPLICED;
    }
    match meaning.flags {
        Flags::Transfer => return Some(word(6)),
        Flags::DataOnly => event.flags |= FileFlags::DSYNC,
        Flags::Truncating => event.flags |= FileFlags::TRUNCATE,
        Flags::Open(place) => {
            event.flags |= open_flags(word(place));
            event.flags.set(FileFlags::TRUNCATE, word(place) & libc::O_TRUNC as u32 != 0);
        }
        Flags::Removal if word(3) & libc::AT_REMOVEDIR as u32 != 0 => event.op = FileOp::Rmdir,
        Flags::Mapping if word(4) & libc::MAP_ANONYMOUS as u32 != 0 => return None,
        Flags::None | Flags::Removal | Flags::Mapping => {}
    }
    Some(0)
}

fn describe_request(event: &mut FileEvent, request: &Submitted) -> u32 {
    event.flags |= if request.index == IN_URING { FileFlags::URING } else { FileFlags::AIO };
    (event.op, event.flags) = match request.work {
        work::READ => (FileOp::Read, event.flags),
        work::WRITE => (FileOp::Write, event.flags),
        work::FSYNC => (FileOp::Fsync, event.flags),
        work::FDATASYNC => (FileOp::Fsync, event.flags | FileFlags::DSYNC),
        work::SYNC_FILE_RANGE => (FileOp::SyncRange, event.flags),
        _ => (FileOp::Fault, FileFlags::empty()),
    };
    if event.op != FileOp::Fsync {
        (event.offset, event.size) = (Some(request.offset), Some(request.bytes));
    }
    request.flags
}

fn open_flags(flags: u32) -> FileFlags {
    let has = |flag: i32| flags & flag as u32 == flag as u32;
    let durability = if has(libc::O_SYNC) {
        (libc::O_SYNC, FileFlags::SYNC)
    } else {
        (libc::O_DSYNC, FileFlags::DSYNC)
    };
    let all =
        [durability, (libc::O_DIRECT, FileFlags::DIRECT), (libc::O_APPEND, FileFlags::APPEND)];
    all.into_iter().filter(|(bits, _)| has(*bits)).map(|(_, flag)| flag).collect()
}

fn from_transfer_flags(flags: u32) -> FileFlags {
    let in_order_of_bits =
        [FileFlags::HIPRI, FileFlags::DSYNC, FileFlags::SYNC, FileFlags::NOWAIT, FileFlags::APPEND];
    (0..)
        .zip(in_order_of_bits)
        .filter(|(bit, _)| flags >> bit & 1 == 1)
        .map(|(_, flag)| flag)
        .collect()
}
