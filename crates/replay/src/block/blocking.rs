//! A block request as ordinary calls.

use std::{
    io::{self, IoSlice},
    os::fd::AsRawFd,
};

use iomold_events::BlockOp;
use iomold_executor::{Buffer, Clock, Data, Outcome, Target};
use rustix::{
    fs::{FallocateFlags, fallocate, fdatasync},
    io::{ReadWriteFlags, pread, pwritev2},
};

use super::action::Action;

const BLKDISCARD: libc::Ioctl = 0x1277;

impl Action {
    pub(super) fn buffer(&self, data: &Data) -> Buffer {
        match self.op {
            BlockOp::Read => data.for_read(self.size),
            BlockOp::Write => data.for_write(self.offset, self.size, &self.hashes),
            _ => Buffer::default(),
        }
    }

    /// On a device, the kernel makes `RWF_DSYNC` into FUA, or into a flush if there is no FUA.
    pub(super) fn write_flags(&self) -> ReadWriteFlags {
        if self.is_durable { ReadWriteFlags::DSYNC } else { ReadWriteFlags::empty() }
    }

    /// How `fallocate` gives up or zeroes a range. A device's discards need an ioctl instead.
    pub(super) fn clearing(&self, target: &Target) -> FallocateFlags {
        let is_zeroing = self.op == BlockOp::WriteZeroes && target.is_device;
        let how = if is_zeroing { FallocateFlags::ZERO_RANGE } else { FallocateFlags::PUNCH_HOLE };
        how | FallocateFlags::KEEP_SIZE
    }

    pub(super) fn needs_ioctl(&self, target: &Target) -> bool {
        self.op == BlockOp::Discard && target.is_device
    }
}

/// Direct I/O inside a target's bounds is never short, unless the target has failed.
pub(super) fn whole(moved: usize, buffer: &Buffer) -> io::Result<u64> {
    if moved == buffer.len() {
        Ok(moved as u64)
    } else {
        Err(io::Error::from_raw_os_error(libc::EIO))
    }
}

pub(super) fn perform(action: &Action, target: &Target, data: &Data, clock: Clock) -> Outcome {
    let (offset, size, file) = (action.offset, action.size, &target.file);
    let mut buffer = action.buffer(data);
    let outcome = clock.time(|| {
        if action.flushes_first {
            fdatasync(file)?;
        }
        let moved = match action.op {
            BlockOp::Read => pread(file, &mut buffer[..], offset)?,
            BlockOp::Write => {
                pwritev2(file, &[IoSlice::new(&buffer)], offset, action.write_flags())?
            }
            BlockOp::Flush => fdatasync(file).map(|()| 0)?,
            _ if action.needs_ioctl(target) => {
                discard(target, [offset, size.into()]).map(|()| 0)?
            }
            _ => fallocate(file, action.clearing(target), offset, size.into()).map(|()| 0)?,
        };
        whole(moved, &buffer)
    });
    data.give_back(buffer);
    outcome
}

fn discard(target: &Target, range: [u64; 2]) -> io::Result<()> {
    // SAFETY: this request only reads two 64-bit words, which `range` holds for the whole call.
    let status = unsafe { libc::ioctl(target.file.as_raw_fd(), BLKDISCARD, range.as_ptr()) };
    if status == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}
