//! How many bytes a device moves for each that its file systems are asked to.

use std::fmt::{self, Formatter};

use iomold_events::{BlockOp, FileOp};
use iomold_model::{Model, StreamModel};
use iomold_units::{bytes, printable, rate};
use serde::Serialize;

use super::total;

#[derive(Debug, Serialize)]
pub(super) struct Amplification {
    /// The block stream.
    stream: String,
    read: Moved,
    write: Moved,
}

#[derive(Debug, Serialize)]
struct Moved {
    syscall_bytes: u64,
    block_bytes: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    ratio: Option<f64>,
}

impl Amplification {
    /// For each block stream that has a file stream on it, or on one of its partitions.
    pub(super) fn all_of(model: &Model) -> Vec<Self> {
        let of = |disk: &StreamModel| {
            let block = disk.block()?;
            let above: Vec<_> = model
                .streams
                .iter()
                .filter(|files| lies_on(files, disk))
                .filter_map(StreamModel::files)
                .collect();
            let bytes = |file_op: FileOp, block_op: BlockOp| {
                let syscall_bytes = total(
                    above.iter().filter_map(|files| Some(files.ops.get(&file_op)?.load.bytes)),
                );
                let block_bytes = block.ops.get(&block_op).map_or(0, |totals| totals.load.bytes);
                Moved {
                    syscall_bytes,
                    block_bytes,
                    ratio: (syscall_bytes > 0).then(|| block_bytes as f64 / syscall_bytes as f64),
                }
            };
            let (read, write) =
                (bytes(FileOp::Read, BlockOp::Read), bytes(FileOp::Write, BlockOp::Write));
            (!above.is_empty()).then(|| Self { stream: disk.name.clone(), read, write })
        };
        model.streams.iter().filter_map(of).collect()
    }
}

fn lies_on(files: &StreamModel, disk: &StreamModel) -> bool {
    let host = |stream: &StreamModel| stream.setting.host.as_ref().map(|host| host.name.clone());
    let (Some(upper), Some(lower)) = (&files.setting.device, &disk.setting.device) else {
        return false;
    };
    (upper.name == lower.name || upper.disk.as_ref() == Some(&lower.name))
        && host(files) == host(disk)
}

impl fmt::Display for Amplification {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        writeln!(out, "Amplification on {}", printable(&self.stream))?;
        [("read", &self.read), ("write", &self.write)].into_iter().try_for_each(|(op, found)| {
            let ratio =
                found.ratio.map_or(String::new(), |ratio| format!("{} times: ", rate(ratio)));
            writeln!(
                out,
                "  {op:<13}{ratio}{} at the device for {} in calls",
                bytes(found.block_bytes),
                bytes(found.syscall_bytes)
            )
        })
    }
}
