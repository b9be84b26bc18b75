//! NFS version 3 (RFC 1813).

use super::{FOLDER, data, handle, stability};
use crate::{
    Operation,
    xdr::{
        Field::{Array, Bytes},
        Xdr,
    },
};

const GETATTR: u32 = 1;
const SETATTR: u32 = 2;
const LOOKUP: u32 = 3;
const ACCESS: u32 = 4;
const READLINK: u32 = 5;
const READ: u32 = 6;
const WRITE: u32 = 7;
const CREATE: u32 = 8;
const MKDIR: u32 = 9;
const MKNOD: u32 = 11;
const RMDIR: u32 = 13;
const RENAME: u32 = 14;
const LINK: u32 = 15;
const READDIR: u32 = 16;
const PATHCONF: u32 = 20;
const COMMIT: u32 = 21;

fn file(xdr: &mut Xdr<'_>) -> Option<u64> {
    xdr.opaque().map(handle)
}

fn name(xdr: &mut Xdr<'_>, operation: &mut Operation, role: usize) -> Option<()> {
    operation.parents[role] = Some(file(xdr)?);
    operation.names[role] = xdr.opaque()?.to_vec();
    Some(())
}

fn attributes(xdr: &mut Xdr<'_>, operation: &mut Operation) -> Option<()> {
    operation.is_folder = xdr.word()? == FOLDER;
    operation.file_size = Some(xdr.skip(16).and_then(|()| xdr.long())?);
    xdr.skip(56)
}

fn attributes_if_any(xdr: &mut Xdr<'_>, operation: &mut Operation) -> Option<()> {
    if xdr.flag()? { attributes(xdr, operation) } else { Some(()) }
}

/// Takes the size from before the change, if the server says.
fn before_change(xdr: &mut Xdr<'_>, operation: &mut Operation) -> Option<()> {
    if xdr.flag()? {
        operation.file_size = Some(xdr.long()?);
        xdr.skip(16)?;
    }
    Some(())
}

pub(super) fn arguments(
    number: u32,
    xdr: &mut Xdr<'_>,
    operation: &mut Operation,
    hashes_data: bool,
) -> Option<()> {
    operation.is_folder = matches!(number, MKDIR | RMDIR | READDIR..=PATHCONF);
    operation.has_created = matches!(number, CREATE..=MKNOD);
    match number {
        LOOKUP | CREATE..=RMDIR => return name(xdr, operation, 0),
        RENAME => return name(xdr, operation, 0).and_then(|()| name(xdr, operation, 1)),
        _ => operation.file = Some(file(xdr)?),
    }
    if matches!(number, READ | WRITE | COMMIT) {
        operation.offset = Some(xdr.long()?);
        operation.count = Some(xdr.widened()?);
    }
    match number {
        SETATTR => {
            // The mode, the owner and the group.
            xdr.pass(&[Array(&[Bytes(4)]); 3])?;
            operation.offset = if xdr.flag()? { Some(xdr.long()?) } else { None };
        }
        WRITE => {
            operation.stability = stability(xdr.word()?);
            let length = xdr.widened()?;
            data(xdr, length, operation, hashes_data)?;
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
    operation.status = Some(xdr.word()?);
    match number {
        _ if operation.status != Some(0) => {}
        GETATTR => attributes(xdr, operation)?,
        SETATTR | COMMIT => {
            before_change(xdr, operation).and_then(|()| attributes_if_any(xdr, operation))?;
        }
        LOOKUP | CREATE..=MKNOD => {
            if number == LOOKUP || xdr.flag()? {
                operation.file = Some(file(xdr)?);
            }
            attributes_if_any(xdr, operation)?;
        }
        READ => {
            operation.transferred =
                Some(attributes_if_any(xdr, operation).and_then(|()| xdr.widened())?);
            let length = xdr.skip(4).and_then(|()| xdr.widened())?;
            data(xdr, length, operation, hashes_data)?;
        }
        WRITE => {
            before_change(xdr, operation).and_then(|()| xdr.pass(&[Array(&[Bytes(84)])]))?;
            operation.transferred = Some(xdr.widened()?);
        }
        ACCESS | READLINK | LINK..=PATHCONF => attributes_if_any(xdr, operation)?,
        _ => {}
    }
    Some(())
}
