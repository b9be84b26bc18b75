//! Changes one aspect of a workload, and leaves the others as they are.

use iomold_events::{BlockOp, Flags};

use super::{EditError, at_most, is_change, range_times, times};
use crate::{
    Axis, BlockWorkload, Cell, Dimension, FileWorkload, Load, Matrix, Model, Omissions, OpTotals,
    Sizes, Span, StreamModel, Timeline, Window, Workload,
    apportion::Apportion,
    codec::MAX_REQUESTS,
    phases::{MAX_CELLS_PER_PHASE, share_cells},
    sparsify::Sparsifier,
    timeline::{CYCLE_UNIT_NS, MAX_CYCLES_NS},
};

const SECTOR: f64 = 512.0;

/// What to change. Each factor is 1 unless it is set.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Scaling {
    /// Multiplies the requests in each window, and divides the gaps.
    pub rate: f64,
    /// Multiplies the length of each window, and its requests.
    pub duration: f64,
    /// Multiplies the address range, the working set and the reuse distances.
    pub address_space: f64,
    /// Multiplies the size of each read and write, to the nearest sector.
    pub size: f64,
    /// Turns reads into writes or writes into reads, until reads are this share of the two.
    pub read_share: Option<f64>,
    /// Multiplies the files that a file workload finds, in every folder alike.
    pub files: f64,
    /// Makes all but reads and writes this share of a file workload's operations.
    pub metadata_share: Option<f64>,
}

impl Default for Scaling {
    fn default() -> Self {
        Self {
            rate: 1.0,
            duration: 1.0,
            address_space: 1.0,
            size: 1.0,
            read_share: None,
            files: 1.0,
            metadata_share: None,
        }
    }
}

impl Model {
    /// The result has no latencies or errors, since no device has answered it.
    pub fn scale(mut self, scaling: Scaling) -> Result<Self, EditError> {
        let Scaling { rate, duration, address_space, size, read_share, files, metadata_share } =
            scaling;
        let factors = [
            ("rate", rate),
            ("duration", duration),
            ("address space", address_space),
            ("size", size),
            ("files", files),
        ];
        if !factors.iter().all(|(_, factor)| (1e-6..=1e6).contains(factor)) {
            return Err(EditError::OutOfRange(
                "nothing can grow or shrink more than a million times",
            ));
        }
        if !read_share.iter().chain(&metadata_share).all(|share| (0.0..=1.0).contains(share)) {
            return Err(EditError::OutOfRange("a share must be from 0% to 100%"));
        }
        let has =
            |is_block: bool| self.streams.iter().any(|stream| stream.block().is_some() == is_block);
        if !has(true)
            && has(false)
            && (is_change(address_space) || is_change(size) || read_share.is_some())
        {
            return Err(EditError::OutOfRange(
                "only block streams have an address space, sizes or a read share to change",
            ));
        }
        if !has(false) && (is_change(files) || metadata_share.is_some()) {
            return Err(EditError::OutOfRange(
                "only syscall and NFS streams have files and metadata",
            ));
        }
        let workloads = || self.streams.iter().filter_map(StreamModel::files);
        if is_change(files) && workloads().all(|workload| workload.tree.files() == 0) {
            return Err(EditError::OutOfRange(
                "it creates all of its files, so there are more only at a higher rate or duration",
            ));
        }
        let has_both = |workload: &FileWorkload| {
            [true, false].map(|moves| workload.ops.keys().any(|op| op.moves_data() == moves))
                == [true; 2]
        };
        if metadata_share.is_some() && !workloads().any(has_both) {
            return Err(EditError::OutOfRange(
                "the metadata share can change only where there are both transfers and other operations",
            ));
        }
        self.duration_ns = at_most(self.duration_ns as f64 * duration, 1 << 62, "nanoseconds")?;
        let was_empty = self.requests() == 0;
        for stream in &mut self.streams {
            match &mut stream.workload {
                Workload::Block(workload) => workload.scale(scaling)?,
                Workload::Files(workload) => workload.scale(&scaling)?,
            }
            stream.omissions.multiply(rate * duration);
        }
        if self.requests() == 0 && !was_empty {
            return Err(EditError::OutOfRange(
                "no request would be left at this rate and duration",
            ));
        }
        let changed = factors.iter().filter(|(_, factor)| is_change(*factor));
        self.edits.extend(changed.map(|(name, factor)| format!("{name} times {}", *factor as f32)));
        for (share, what) in [(read_share, "reads"), (metadata_share, "metadata")] {
            self.edits.extend(share.map(|share| format!("{}% {what}", (share * 100.0) as f32)));
        }
        (self.start_unix_ns, self.generator) = (None, crate::GENERATOR.to_owned());
        Ok(self)
    }
}

impl Omissions {
    /// Keeps their shares of the requests. None of them vanishes.
    fn multiply(&mut self, factor: f64) {
        let Self { lost, lost_details, sampled_out, sampled_out_under_load, sampled_out_in_kernel } =
            self;
        for count in
            [lost, lost_details, sampled_out, sampled_out_under_load, sampled_out_in_kernel]
        {
            *count = times(*count, factor).max((*count).min(1));
        }
    }
}

impl BlockWorkload {
    fn scale(&mut self, scaling: Scaling) -> Result<(), EditError> {
        let Scaling { rate, duration, address_space, size, read_share, .. } = scaling;
        let before: Load = self.ops.values().map(|totals| totals.load).sum();
        at_most(before.count as f64 * rate * duration, MAX_REQUESTS, "requests")?;
        at_most(before.bytes as f64 * rate * duration * size, 1 << 62, "bytes")?;
        let window_ns = self.timeline.window_ns as f64 * duration;
        let last = self.timeline.windows.iter().chain(&self.timeline.losses).map(|w| w.index).max();
        at_most(window_ns * (last.unwrap_or(0) as f64 + 1.0), 1 << 62, "nanoseconds")?;
        if window_ns < 1000.0 && is_change(duration) {
            return Err(EditError::OutOfRange("a window would be shorter than a microsecond"));
        }
        let (cells, before) = (self.cells().count(), self.total());

        self.timeline.window_ns = window_ns.round() as u64;
        self.multiply_requests(rate * duration);
        if is_change(rate) {
            self.remap(Dimension::Gap, None, |gaps| range_times(&gaps, 1.0 / rate));
        }
        if is_change(size) {
            self.multiply_sizes(size)?;
        }
        if let Some(share) = read_share {
            self.set_read_share(share);
        }
        self.recount();
        let after = self.total();
        let growth = after.bytes as f64 / before.bytes.max(1) as f64;
        for Load { count, bytes } in self.processes.iter_mut().map(|process| &mut process.load) {
            (*count, *bytes) = (times(*count, rate * duration), times(*bytes, growth));
        }
        for count in self.causes.values_mut() {
            *count = times(*count, rate * duration);
        }
        if let Some(content) = &mut self.content {
            content.multiply(growth);
        }
        if is_change(growth) || is_change(address_space) {
            self.scale_locality(growth, address_space)?;
        }
        let cells = Some(2 * cells);
        share_cells(&mut self.phases, &Sparsifier::default(), cells, MAX_CELLS_PER_PHASE);
        Ok(())
    }

    fn multiply_requests(&mut self, factor: f64) {
        let window_ns = self.timeline.window_ns;
        let old = std::mem::replace(&mut self.timeline, Timeline::new(window_ns));
        let scaled = |count: u64| Apportion::new(times(count, factor), count);
        let mut by_op =
            BlockOp::ALL.map(|op| scaled(self.ops.get(&op).map_or(0, |op| op.load.count)));
        for (span, windows) in old.spans() {
            let mut new = span.clone();
            new.cycles_ns = times(span.cycles_ns / CYCLE_UNIT_NS, factor)
                .min(MAX_CYCLES_NS / CYCLE_UNIT_NS)
                * CYCLE_UNIT_NS;
            for (load, shares) in new.loads.iter_mut().zip(&mut by_op) {
                *load = load.part(shares.part(load.count));
            }
            let mut shares = Apportion::new(new.requests(), span.requests());
            let window = |old: &Window| Window { requests: shares.part(old.requests), ..*old };
            self.timeline.push(&new, windows.iter().map(window), &mut <_>::default());
        }
        for loss in old.losses {
            self.timeline.lose(Window { requests: times(loss.requests, factor).max(1), ..loss });
        }
        for matrix in &mut self.phases {
            matrix.spread(|cell, targets| targets.push((cell, factor)));
        }
    }

    fn multiply_sizes(&mut self, factor: f64) -> Result<(), EditError> {
        let (sizes, axis) = (Sizes::of(self), self.axis(Dimension::Size).cloned());
        let resized = |cell: Cell| in_sectors(sizes.mean(cell) * factor).max(512);
        let is_changed = |cell: &Cell| cell.op().moves_data() && sizes.mean(*cell) > 0.0;
        // Rounding to sectors makes the bytes grow by more or less than the factor.
        let mut bytes = [[0.0; 2]; 2];
        for (cell, count) in self.cells().filter(|(cell, _)| is_changed(cell)) {
            at_most(resized(cell) as f64, u32::MAX.into(), "bytes in a request")?;
            let [old, new] = &mut bytes[cell.op() as usize];
            *old += sizes.mean(cell) * count as f64;
            *new += resized(cell) as f64 * count as f64;
        }
        for span in &mut self.timeline.spans {
            for (load, [old, new]) in span.loads.iter_mut().zip(bytes) {
                load.bytes =
                    in_sectors(load.bytes as f64 * if old > 0.0 { new / old } else { factor });
            }
        }
        let Some(Axis { buckets, .. }) = axis else { return Ok(()) };
        for matrix in &mut self.phases {
            matrix.spread(|cell, targets| {
                let bucket = is_changed(&cell).then(|| buckets.bucket(Some(resized(cell))));
                targets
                    .push((bucket.map_or(cell, |bucket| cell.with(Dimension::Size, bucket)), 1.0));
            });
        }
        Ok(())
    }

    fn set_read_share(&mut self, share: f64) {
        let count =
            |op: BlockOp| self.timeline.spans.iter().map(|span| span.load(op).count).sum::<u64>();
        let (reads, writes) = (count(BlockOp::Read), count(BlockOp::Write));
        let wanted = times(reads + writes, share);
        let (from, to, pool, unfit) = if wanted < reads {
            (BlockOp::Read, BlockOp::Write, reads, Flags::READAHEAD)
        } else {
            (BlockOp::Write, BlockOp::Read, writes, Flags::FUA | Flags::PREFLUSH)
        };
        let mut shares = Apportion::new(wanted.abs_diff(reads), pool);
        for Span { loads, .. } in &mut self.timeline.spans {
            let source = &mut loads[from as usize];
            let moved = source.take(shares.part(source.count));
            loads[to as usize] += moved;
        }
        let moved = wanted.abs_diff(reads) as f64 / pool.max(1) as f64;
        for matrix in &mut self.phases {
            matrix.spread(|cell, targets| {
                if cell.op() != from {
                    return targets.push((cell, 1.0));
                }
                let mut turned = cell.with_code(Dimension::Op, to as u8);
                if let Some(flags) = cell.code(Dimension::Flags) {
                    turned = turned.with_code(Dimension::Flags, flags as u8 & !unfit.bits());
                }
                targets.extend([(cell, 1.0 - moved), (turned, moved)]);
            });
        }
    }

    /// Takes the totals from the timeline, and the flags' shares from the matrices if it can.
    fn recount(&mut self) {
        let has_flags = self.axis(Dimension::Flags).is_some();
        for op in BlockOp::ALL {
            let load: Load = self.timeline.spans.iter().map(|span| span.load(op)).sum();
            let old = self.ops.remove(&op);
            let cells = self.phases.iter().flat_map(Matrix::cells);
            let cells = cells.filter(|(cell, _)| cell.op() == op);
            let share = |bit: usize| {
                let flagged = cells.clone().filter(|(cell, _)| {
                    cell.code(Dimension::Flags).is_some_and(|flags| flags >> bit & 1 == 1)
                });
                let sum = |sum: f64, (_, count): (_, u64)| sum + count as f64;
                match &old {
                    Some(old) if !has_flags => {
                        old.flag_counts[bit] as f64 / old.load.count.max(1) as f64
                    }
                    _ => flagged.fold(0.0, sum) / cells.clone().fold(0.0, sum).max(1.0),
                }
            };
            let flag_counts = std::array::from_fn(|bit| times(load.count, share(bit)));
            if load.count > 0 {
                self.ops.insert(
                    op,
                    OpTotals { load, errors: 0, latency_ns: None, queue_ns: None, flag_counts },
                );
            }
        }
    }
}

fn in_sectors(bytes: f64) -> u64 {
    ((bytes / SECTOR).round() * SECTOR) as u64
}
