//! Reads the arguments and results of every version. Each reader fills in what it finds as it goes,
//! so a message that ends early still gives what came before.

pub(crate) mod rpc;
mod v2;
mod v3;
mod v4;

use crate::{Operation, Procedure, Stability, xdr::Xdr};

const BLOCK: usize = 4096;
/// The type of a folder, in every version.
const FOLDER: u32 = 2;

/// The operations of one call.
#[derive(Debug, Default)]
pub(crate) struct Call {
    pub(crate) operations: Vec<Operation>,
    /// How many a COMPOUND says that it has.
    declared: usize,
    hashes_data: bool,
}

impl Call {
    /// Nothing of a call is known yet but this.
    pub(crate) fn new(version: u32, number: u32, hashes_data: bool) -> Option<Self> {
        let procedure = match (version, number) {
            (2..=4, 0) => Procedure::Null,
            (2, 1..=17) => Procedure::V2(number),
            (3, 1..=21) => Procedure::V3(number),
            (4, 1) => Procedure::Compound,
            _ => return None,
        };
        let operations = vec![Operation { procedure, ..Operation::default() }];
        Some(Self { operations, declared: 0, hashes_data })
    }

    pub(crate) fn read_arguments(&mut self, xdr: &mut Xdr<'_>) -> Option<()> {
        let (hashes_data, first) = (self.hashes_data, &mut self.operations[0]);
        match first.procedure {
            Procedure::Null => Some(()),
            Procedure::V2(number) => v2::arguments(number, xdr, first, hashes_data),
            Procedure::V3(number) => v3::arguments(number, xdr, first, hashes_data),
            Procedure::V4(_) | Procedure::Compound => v4::arguments(xdr, self),
        }
    }

    pub(crate) fn read_results(&mut self, xdr: &mut Xdr<'_>) -> Option<()> {
        let (hashes_data, first) = (self.hashes_data, &mut self.operations[0]);
        match first.procedure {
            Procedure::Null => {
                first.status = Some(0);
                Some(())
            }
            Procedure::V2(number) => v2::results(number, xdr, first, hashes_data),
            Procedure::V3(number) => v3::results(number, xdr, first, hashes_data),
            Procedure::V4(_) | Procedure::Compound => v4::results(xdr, self),
        }
    }

    /// Whether a COMPOUND has operations that neither its call nor its reply showed.
    pub(crate) fn lacks_operations(&self) -> bool {
        self.operations.len() < self.declared
    }

    pub(crate) fn finish(mut self) -> Vec<Operation> {
        if matches!(self.operations[0].procedure, Procedure::V4(_)) {
            v4::follow_handles(&mut self.operations);
        }
        for operation in self.operations.iter_mut().filter(|found| found.status > Some(0)) {
            operation.has_created = false;
        }
        self.operations
    }
}

fn handle(bytes: &[u8]) -> u64 {
    twox_hash::XxHash64::oneshot(0, bytes) << 32 | u64::from(crc32fast::hash(bytes))
}

fn stability(word: u32) -> Stability {
    match word {
        0 => Stability::Unstable,
        1 => Stability::Data,
        _ => Stability::File,
    }
}

/// Passes over a file's data, whose length has just been read.
fn data(
    xdr: &mut Xdr<'_>,
    length: u64,
    operation: &mut Operation,
    hashes_data: bool,
) -> Option<()> {
    let (mut blocks, length) = (xdr.clone(), length as usize);
    xdr.skip(length.next_multiple_of(4))?;
    if let Some(offset) = operation.offset.filter(|_| hashes_data) {
        let unaligned = (offset.wrapping_neg() % BLOCK as u64) as usize;
        blocks.skip(unaligned.min(length))?;
        for _ in 0..length.saturating_sub(unaligned) / BLOCK {
            let block = blocks.at_hand().get(..BLOCK);
            operation.hashes.push(block.map(|block| twox_hash::XxHash64::oneshot(0, block)));
            blocks.skip(BLOCK)?;
        }
    }
    Some(())
}
