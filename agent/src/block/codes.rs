//! The kernel's codes for operations, flags and errors.

use std::num::NonZero;

use iomold_ebpf::layout::Layout;
use iomold_events::{BlockOp, Flags};
use rustix::io::Errno;

#[derive(Debug)]
pub(super) struct Codes {
    op_mask: u32,
    ops: [BlockOp; 256],
    flags: [(u32, Flags); 5],
}

impl Codes {
    pub(super) fn new(layout: &Layout) -> Self {
        let known = [
            (layout.op_read, BlockOp::Read),
            (layout.op_write, BlockOp::Write),
            (layout.op_zone_append, BlockOp::Write),
            (layout.op_flush, BlockOp::Flush),
            (layout.op_discard, BlockOp::Discard),
            (layout.op_secure_erase, BlockOp::Discard),
            (layout.op_write_zeroes, BlockOp::WriteZeroes),
        ];
        let op = |code: usize| known.iter().find(|(known, _)| *known as usize == code);
        Self {
            op_mask: (1 << layout.op_bits) - 1,
            ops: std::array::from_fn(|code| op(code).map_or(BlockOp::Other, |(_, op)| *op)),
            flags: [
                (1 << layout.sync_bit, Flags::SYNC),
                (1 << layout.fua_bit, Flags::FUA),
                (1 << layout.preflush_bit, Flags::PREFLUSH),
                (1 << layout.meta_bit, Flags::META),
                (1 << layout.readahead_bit, Flags::READAHEAD),
            ],
        }
    }

    /// The bits that [`Self::decode`] looks at.
    pub(super) fn known_bits(&self) -> u32 {
        self.flags.iter().fold(self.op_mask, |bits, (bit, _)| bits | bit)
    }

    #[inline]
    pub(super) fn decode(&self, opf: u32, is_empty: bool) -> (BlockOp, Flags) {
        let op = self.ops.get((opf & self.op_mask) as usize).copied().unwrap_or(BlockOp::Other);
        let flag = |(bit, flag): &(u32, Flags)| if opf & bit == 0 { Flags::empty() } else { *flag };
        let flags: Flags = self.flags.iter().map(flag).collect();
        let of_flush = flags - Flags::PREFLUSH - Flags::FUA;
        match op {
            BlockOp::Flush if flags.contains(Flags::FUA) => (op, of_flush | Flags::IMPLIED),
            BlockOp::Flush => (op, of_flush),
            // A bio spells a flush as an empty write.
            BlockOp::Write if is_empty && flags.contains(Flags::PREFLUSH) => {
                (BlockOp::Flush, of_flush)
            }
            _ => (op, flags),
        }
    }
}

/// The errno for a completion's status. The statuses are macros, so BTF does not have them; those
/// above 12 have been renumbered between kernels and are reported as `EIO`.
#[inline]
pub(super) fn errno(status: i32) -> Option<NonZero<u16>> {
    let errno = match status {
        ..=0 => return NonZero::new(status.unsigned_abs() as u16),
        1 => Errno::OPNOTSUPP,
        2 => Errno::TIMEDOUT,
        3 => Errno::NOSPC,
        4 => Errno::NOLINK,
        5 => Errno::REMOTEIO,
        6 => Errno::BADE,
        7 => Errno::NODATA,
        8 => Errno::ILSEQ,
        9 => Errno::NOMEM,
        12 => Errno::AGAIN,
        _ => Errno::IO,
    };
    NonZero::new(errno.raw_os_error() as u16)
}
