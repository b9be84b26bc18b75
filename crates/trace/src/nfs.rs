//! From NFS exchanges to file events, for captures both live and stored.

use std::num::NonZero;

use iomold_events::{
    FileDetails, FileEvent, FileFlags, FileId, FileOp, Loss, MAX_HASHES, StreamId, UNKNOWN_CONTENT,
    ZERO_CONTENT,
};
use iomold_nfs::{Exchange, Operation, Procedure, Stability, Trouble};

const XXH64_OF_ZEROS: u64 = 0xac86_9b6f_32d8_bbdb;

fn op(procedure: Procedure) -> FileOp {
    #[allow(clippy::enum_glob_use, reason = "it names most of them")]
    use FileOp::*;
    #[rustfmt::skip]
    const V2: [FileOp; 18] = [
        Null, GetAttr, SetAttr, Root, Lookup, Readlink, Read, WriteCache, Write, Create, Remove,
        Rename, Link, Symlink, Mkdir, Rmdir, Readdir, StatFs,
    ];
    #[rustfmt::skip]
    const V3: [FileOp; 22] = [
        Null, GetAttr, SetAttr, Lookup, Access, Readlink, Read, Write, Create, Mkdir, Symlink, Mknod,
        Remove, Rmdir, Rename, Link, Readdir, ReaddirPlus, FsStat, FsInfo, PathConf, Commit,
    ];
    #[rustfmt::skip]
    const V4: [FileOp; 76] = [
        Illegal, Illegal, Illegal, Access, Close, Commit, Create, DelegPurge, DelegReturn, GetAttr,
        GetFh, Link, Lock, LockT, LockU, Lookup, LookupP, NVerify, Open, OpenAttr,
        OpenConfirm, OpenDowngrade, PutFh, PutPubFh, PutRootFh, Read, Readdir, Readlink, Remove, Rename,
        Renew, RestoreFh, SaveFh, SecInfo, SetAttr, SetClientId, SetClientIdConfirm, Verify, Write, ReleaseLockOwner,
        BackchannelCtl, BindConnToSession, ExchangeId, CreateSession, DestroySession, FreeStateId, GetDirDelegation, GetDeviceInfo, GetDeviceList, LayoutCommit,
        LayoutGet, LayoutReturn, SecInfoNoName, Sequence, SetSsv, TestStateId, WantDelegation, DestroyClientId, ReclaimComplete, Allocate,
        Copy, CopyNotify, Deallocate, IoAdvise, LayoutError, LayoutStats, OffloadCancel, OffloadStatus, ReadPlus, Seek,
        WriteSame, Clone, GetXattr, SetXattr, ListXattrs, RemoveXattr,
    ];
    let (table, number): (&[FileOp], u32) = match procedure {
        Procedure::Null => return Null,
        Procedure::Compound => return Compound,
        Procedure::V2(number) => (&V2, number),
        Procedure::V3(number) => (&V3, number),
        Procedure::V4(number) => (&V4, number),
    };
    table.get(number as usize).copied().unwrap_or(Illegal)
}

/// Hands `take` an event for each operation of `exchange`. They share its time and its latency,
/// unless it is too late for `floor_ns`. Hashes go through `key`.
pub fn events<E>(
    exchange: &Exchange,
    (stream, floor_ns): (StreamId, u64),
    key: impl Fn(u64) -> u64,
    mut take: impl FnMut(FileEvent, FileDetails<'_>) -> Result<(), E>,
) -> Result<(), E> {
    let mut shared = FileFlags::empty();
    shared.set(FileFlags::LATE, exchange.time_ns < floor_ns);
    shared.set(FileFlags::RESENT, exchange.is_resent);
    for (index, operation) in exchange.operations.iter().enumerate() {
        let Operation {
            parents: [parent, other_parent],
            names: [path, other_path],
            offset,
            transferred,
            file_size,
            ..
        } = operation;
        let mut flags = match operation.stability {
            Stability::Unstable => shared,
            Stability::Data => shared | FileFlags::DSYNC,
            Stability::File => shared | FileFlags::SYNC,
        };
        flags.set(FileFlags::CALL, index == 0);
        flags.set(FileFlags::CREATED, operation.has_created);
        flags.set(FileFlags::FOLDER, operation.is_folder);
        let mut event =
            FileEvent::new(stream, exchange.time_ns.max(floor_ns), op(operation.procedure));
        event.flags = flags;
        event.file = operation.file.map(|inode| FileId { device: 0, inode, generation: 0 });
        event.parent = *parent;
        event.other_parent = *other_parent;
        event.offset = *offset;
        event.size = operation.count;
        event.transferred = *transferred;
        event.file_size = *file_size;
        event.latency_ns = exchange.latency_ns;
        event.error =
            operation.status.and_then(|status| NonZero::new(status.try_into().unwrap_or(u16::MAX)));
        let hash = |hash: &Option<u64>| match *hash {
            None => UNKNOWN_CONTENT,
            Some(XXH64_OF_ZEROS) => ZERO_CONTENT,
            Some(hash) => key(hash),
        };
        let hashes: Vec<u64> = operation.hashes.iter().take(MAX_HASHES).map(hash).collect();
        take(event, FileDetails { path, other_path, hashes: &hashes })?;
    }
    Ok(())
}

/// What a trouble that has happened so many times means for a stream's counts.
pub fn loss(trouble: Trouble, times: u64, stream: StreamId, time_ns: u64) -> Option<Loss> {
    let (requests, details) = if trouble == Trouble::CallMissing { (times, 0) } else { (0, times) };
    trouble.is_loss().then_some(Loss { stream, time_ns, requests, details })
}
