//! The COMPOUND call of NFS 4.0, 4.1 and 4.2.

mod handles;
mod shapes;

pub(super) use self::handles::follow as follow_handles;
#[allow(clippy::wildcard_imports, reason = "it names most of the operations")]
use self::shapes::*;
use super::{Call, FOLDER, data, handle, stability};
use crate::{
    Operation, Procedure,
    xdr::{
        Field::{Array, Bytes, Opaque},
        Xdr,
    },
};

/// Servers take 50 or so.
const MAX_OPERATIONS: usize = 256;

pub(super) fn arguments(xdr: &mut Xdr<'_>, call: &mut Call) -> Option<()> {
    // The tag and the minor version.
    xdr.pass(&[Opaque, Bytes(4)])?;
    call.declared = xdr.word()? as usize;
    for index in 0..call.declared.min(MAX_OPERATIONS) {
        let (number, hashes_data) = (xdr.word()?, call.hashes_data);
        let outcome = of_call(number, xdr, place(call, index, number)?, hashes_data);
        // Nothing is missed if what could not be passed over is the end.
        let is_last = index + 1 == call.declared;
        let has_range = matches!(number, ALLOCATE | DEALLOCATE | COPY | CLONE | READ_PLUS);
        let lacks_range = has_range && call.operations[index].count.is_none();
        outcome.or((is_last && number > WRITE && !lacks_range).then_some(()))?;
    }
    Some(())
}

/// A reply names its operations too, so it can stand in for a call that was cut short.
pub(super) fn results(xdr: &mut Xdr<'_>, call: &mut Call) -> Option<()> {
    let status = xdr.word()?;
    let count = xdr.pass(&[Opaque]).and_then(|()| xdr.word());
    let outcome = (0..count.unwrap_or(0) as usize).take(MAX_OPERATIONS).try_for_each(|index| {
        let (number, hashes_data, is_last) =
            (xdr.word()?, call.hashes_data, Some(index as u32 + 1) == count);
        let operation = place(call, index, number)?;
        operation.status = Some(xdr.word()?);
        let outcome = if operation.status == Some(0) {
            of_reply(number, xdr, operation, hashes_data)
        } else {
            Some(())
        };
        outcome.or((is_last && number != READ && number != GETATTR).then_some(()))
    });
    // What follows a failure is not carried out.
    if status == 0 || count.and(outcome).is_some() {
        for operation in &mut call.operations {
            let _ = operation.status.get_or_insert(status);
        }
    }
    count.and(outcome)
}

fn place(call: &mut Call, index: usize, number: u32) -> Option<&mut Operation> {
    let procedure = Procedure::V4(number);
    if index == call.operations.len() {
        call.operations.push(Operation { procedure, ..Operation::default() });
    }
    let operation = call.operations.get_mut(index)?;
    if operation.procedure == Procedure::Compound {
        operation.procedure = procedure;
    }
    (operation.procedure == procedure).then_some(operation)
}

/// The type and the size, if they are there.
fn attributes(xdr: &mut Xdr<'_>) -> Option<(Option<u32>, Option<u64>)> {
    let mut words = xdr.clone();
    xdr.pass(&[WORDS])?;
    let present = if words.word()? > 0 { words.word()? } else { 0 };
    let (has, mut values) = (|bit: u32| present >> bit & 1 == 1, xdr.clone());
    xdr.pass(&[Opaque]).and_then(|()| values.skip(4))?;
    values.pass(if has(0) { &[WORDS] } else { &[] })?;
    let kind = if has(1) { Some(values.word()?) } else { None };
    values.skip(4 * usize::from(has(2)) + 8 * usize::from(has(3)))?;
    Some((kind, if has(4) { Some(values.long()?) } else { None }))
}

fn of_call(
    number: u32,
    xdr: &mut Xdr<'_>,
    operation: &mut Operation,
    hashes_data: bool,
) -> Option<()> {
    let name = |xdr: &mut Xdr<'_>| xdr.opaque().map(<[u8]>::to_vec);
    match number {
        PUTFH => operation.file = Some(handle(xdr.opaque()?)),
        LOOKUP | REMOVE => operation.names[0] = name(xdr)?,
        LINK => operation.names[1] = name(xdr)?,
        RENAME => operation.names = [name(xdr)?, name(xdr)?],
        CREATE => {
            let kind = xdr.word()?;
            (operation.has_created, operation.is_folder) = (true, kind == FOLDER);
            xdr.pass(match kind {
                3 | 4 => &[Bytes(8)],
                5 => &[Opaque],
                _ => &[],
            })?;
            operation.names[0] = name(xdr)?;
            attributes(xdr)?;
        }
        OPEN => open(xdr, operation)?,
        SETATTR => operation.offset = xdr.pass(&[STATE]).and_then(|()| attributes(xdr))?.1,
        COMMIT | READ | READ_PLUS => {
            xdr.pass(if number == COMMIT { &[] } else { &[STATE] })?;
            operation.offset = Some(xdr.long()?);
            operation.count = Some(xdr.widened()?);
        }
        WRITE => {
            operation.offset = Some(xdr.pass(&[STATE]).and_then(|()| xdr.long())?);
            operation.stability = stability(xdr.word()?);
            let length = xdr.widened()?;
            operation.count = Some(length);
            data(xdr, length, operation, hashes_data)?;
        }
        ALLOCATE | DEALLOCATE | COPY | CLONE => {
            // A copy's range is the one that it writes.
            xdr.skip(if matches!(number, COPY | CLONE) { 40 } else { 16 })?;
            operation.offset = Some(xdr.long()?);
            operation.count = Some(xdr.long()?);
            if number == COPY {
                // Only a copy between servers lists any.
                xdr.skip(8).and_then(|()| xdr.word()).filter(|sources| *sources == 0)?;
            }
        }
        LOCK => {
            let is_new_owner = xdr.skip(24).and_then(|()| xdr.flag())?;
            xdr.pass(if is_new_owner { &[Bytes(32), Opaque] } else { &[Bytes(20)] })?;
        }
        LAYOUTRETURN => {
            let is_of_file = xdr.skip(12).and_then(|()| xdr.word())? == 1;
            xdr.pass(if is_of_file { &[Bytes(32), Opaque] } else { &[] })?;
        }
        _ => xdr.pass(shapes::arguments(number)?)?,
    }
    Some(())
}

fn open(xdr: &mut Xdr<'_>, operation: &mut Operation) -> Option<()> {
    xdr.pass(&[Bytes(20), Opaque])?;
    operation.has_created = xdr.flag()?;
    if operation.has_created {
        let mode = xdr.word()?;
        xdr.skip(if mode >= 2 { 8 } else { 0 })?;
        if mode != 2 {
            operation.offset = attributes(xdr)?.1;
        }
    }
    let claim = xdr.word()?;
    xdr.pass(match claim {
        1 => &[Bytes(4)],
        2 | 5 => &[STATE],
        _ => &[],
    })?;
    operation.is_by_handle = !matches!(claim, 0 | 2 | 3);
    if !operation.is_by_handle {
        operation.names[0] = xdr.opaque()?.to_vec();
    }
    Some(())
}

fn of_reply(
    number: u32,
    xdr: &mut Xdr<'_>,
    operation: &mut Operation,
    hashes_data: bool,
) -> Option<()> {
    match number {
        GETFH => operation.file = Some(handle(xdr.opaque()?)),
        GETATTR => {
            let (kind, size) = attributes(xdr)?;
            (operation.is_folder, operation.file_size) = (kind == Some(FOLDER), size);
        }
        OPEN => {
            // Asking to create what is there leaves its folder as it was.
            xdr.skip(20)?;
            operation.has_created &= xdr.long()? != xdr.long()?;
            xdr.pass(&[Bytes(4), WORDS])?;
            match xdr.word()? {
                0 => {}
                3 => {
                    xdr.word()
                        .and_then(|why| xdr.skip(if matches!(why, 1 | 2) { 4 } else { 0 }))?;
                }
                1 | 4 => xdr.pass(&[Bytes(32), Opaque])?,
                _ => xdr.pass(&[Bytes(44), Opaque])?,
            }
        }
        READ => {
            let length = xdr.skip(4).and_then(|()| xdr.widened())?;
            operation.transferred = Some(length);
            data(xdr, length, operation, hashes_data)?;
        }
        READ_PLUS => {
            let pieces = xdr.skip(4).and_then(|()| xdr.word())?;
            let transferred = operation.transferred.insert(0);
            for _ in 0..pieces {
                let is_hole = xdr.flag().filter(|_| xdr.skip(8).is_some())?;
                let length = if is_hole { xdr.long()? } else { xdr.widened()? };
                *transferred =
                    transferred.saturating_add(length).min(operation.count.unwrap_or(u64::MAX));
                if pieces == 1 && !is_hole {
                    return data(xdr, length, operation, hashes_data);
                }
                xdr.skip(if is_hole { 0 } else { (length as usize).next_multiple_of(4) })?;
            }
        }
        WRITE => {
            operation.transferred = Some(xdr.widened()?);
            xdr.skip(12)?;
        }
        READDIR => {
            xdr.skip(8)?;
            while xdr.flag()? {
                xdr.pass(&[Bytes(8), Opaque, Array(&[Bytes(4)]), Opaque])?;
            }
            xdr.skip(4)?;
        }
        _ => xdr.pass(shapes::results(number)?)?,
    }
    Some(())
}
