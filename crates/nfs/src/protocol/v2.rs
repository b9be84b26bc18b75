//! NFS version 2 (RFC 1094).

use super::{FOLDER, data, handle};
use crate::{Operation, Stability, xdr::Xdr};

const GETATTR: u32 = 1;
const SETATTR: u32 = 2;
const ROOT: u32 = 3;
const LOOKUP: u32 = 4;
const READ: u32 = 6;
const WRITECACHE: u32 = 7;
const WRITE: u32 = 8;
const CREATE: u32 = 9;
const REMOVE: u32 = 10;
const RENAME: u32 = 11;
const LINK: u32 = 12;
const SYMLINK: u32 = 13;
const MKDIR: u32 = 14;
const RMDIR: u32 = 15;
const READDIR: u32 = 16;
const STATFS: u32 = 17;

fn file(xdr: &mut Xdr<'_>) -> Option<u64> {
    xdr.take(32).map(handle)
}

fn name(xdr: &mut Xdr<'_>, operation: &mut Operation, role: usize) -> Option<()> {
    operation.parents[role] = Some(file(xdr)?);
    operation.names[role] = xdr.opaque()?.to_vec();
    Some(())
}

fn attributes(xdr: &mut Xdr<'_>, operation: &mut Operation) -> Option<()> {
    operation.is_folder = xdr.word()? == FOLDER;
    operation.file_size = Some(xdr.skip(16).and_then(|()| xdr.widened())?);
    xdr.skip(44)
}

pub(super) fn arguments(
    number: u32,
    xdr: &mut Xdr<'_>,
    operation: &mut Operation,
    hashes_data: bool,
) -> Option<()> {
    operation.is_folder = matches!(number, MKDIR | RMDIR | READDIR | STATFS);
    operation.has_created = matches!(number, CREATE | SYMLINK | MKDIR);
    match number {
        ROOT | WRITECACHE => return Some(()),
        LOOKUP | CREATE | REMOVE | SYMLINK | MKDIR | RMDIR => return name(xdr, operation, 0),
        RENAME => return name(xdr, operation, 0).and_then(|()| name(xdr, operation, 1)),
        _ => operation.file = Some(file(xdr)?),
    }
    match number {
        SETATTR => {
            let size = xdr.skip(12).and_then(|()| xdr.word())?;
            operation.offset = (size != u32::MAX).then_some(size.into());
        }
        READ => (operation.offset, operation.count) = (xdr.widened(), Some(xdr.widened()?)),
        WRITE => {
            operation.stability = Stability::File;
            operation.offset = Some(xdr.skip(4).and_then(|()| xdr.widened())?);
            let count = xdr.skip(4).and_then(|()| xdr.widened())?;
            operation.count = Some(count);
            data(xdr, count, operation, hashes_data)?;
        }
        LINK => name(xdr, operation, 1)?,
        _ => {}
    }
    Some(())
}

pub(super) fn results(
    number: u32,
    xdr: &mut Xdr<'_>,
    operation: &mut Operation,
    hashes_data: bool,
) -> Option<()> {
    if matches!(number, ROOT | WRITECACHE) {
        operation.status = Some(0);
        return Some(());
    }
    operation.status = Some(xdr.word()?);
    match number {
        _ if operation.status != Some(0) => {}
        GETATTR | SETATTR => attributes(xdr, operation)?,
        LOOKUP | CREATE | MKDIR => {
            operation.file = Some(file(xdr)?);
            attributes(xdr, operation)?;
        }
        READ => {
            let length = attributes(xdr, operation).and_then(|()| xdr.widened())?;
            operation.transferred = Some(length);
            data(xdr, length, operation, hashes_data)?;
        }
        // A write is whole or fails.
        WRITE => operation.transferred = operation.count,
        _ => {}
    }
    Some(())
}
