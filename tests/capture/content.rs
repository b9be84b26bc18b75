//! Hashes made in the kernel, against the same made here.

use std::{collections::BTreeMap, fs, io::Write, os::unix::fs::FileExt};

use iomold_agent::{Hashing, Options};
use iomold_trace::{BlockOp, UNKNOWN_CONTENT, ZERO_CONTENT};

use crate::support::*;

const BLOCK: usize = 4096;

fn hashed(device: &LoopDevice, change: impl FnOnce(&mut Hashing)) -> Options {
    let (mut options, mut hashing) = (on(&[&device.path]), Hashing::default());
    change(&mut hashing);
    options.hashing = Some(hashing);
    options
}

fn unkeyed(device: &LoopDevice) -> Options {
    hashed(device, |hashing| hashing.is_keyed = false)
}

/// Each hashed block's number and hash.
fn found(captured: &Captured, op: BlockOp) -> BTreeMap<u64, u64> {
    let requests =
        captured.requests.iter().zip(&captured.hashes).filter(|(request, _)| request.op == op);
    let blocks = requests.flat_map(|(request, hashes)| {
        (request.offset.div_ceil(4096)..).zip(hashes.iter().copied())
    });
    blocks.filter(|(_, hash)| *hash != UNKNOWN_CONTENT).collect()
}

#[test]
fn direct_and_large_requests_are_hashed_block_by_block() {
    require_root!();
    let (device, mut data) = (LoopDevice::new(), noise(4 << 20));
    data[BLOCK..2 * BLOCK].fill(0);
    let source = tempfile::NamedTempFile::new().unwrap();
    fs::write(&source, &data).unwrap();
    let (from, to) = (source.path().display(), device.path.display());
    for size in ["4k", "4M"] {
        let (captured, _) = capture(&unkeyed(&device), || {
            run!(
                "dd",
                format!("if={from}"),
                format!("of={to}"),
                format!("bs={size}"),
                "oflag=direct"
            );
            run!(
                "dd",
                format!("if={to}"),
                "of=/dev/null",
                format!("bs={size}"),
                "iflag=direct,count_bytes",
                "count=4M"
            );
        });
        assert_eq!(found(&captured, BlockOp::Write)[&1], ZERO_CONTENT);
        assert!(found(&captured, BlockOp::Write) == hashes_of(&data, 0), "{size}");
        assert!(found(&captured, BlockOp::Read) == hashes_of(&data, 0), "{size}");
    }
}

#[test]
fn buffered_writes_and_readahead_are_hashed() {
    require_root!();
    let (device, data) = (LoopDevice::new(), noise(1 << 20));
    let (captured, _) = capture(&unkeyed(&device), || {
        let mut file = open(&device.path, 0);
        file.write_all(&data).and_then(|()| file.sync_all()).unwrap();
        run!("blockdev", "--flushbufs", &device.path);
        file.read_exact_at(&mut vec![0; data.len()], 0).unwrap();
    });
    assert!(found(&captured, BlockOp::Write) == hashes_of(&data, 0));
    let mut read = found(&captured, BlockOp::Read);
    read.retain(|block, _| *block < 256);
    assert!(read == hashes_of(&data, 0));
}

#[test]
fn an_unaligned_buffer_or_offset_is_cut_on_the_devices_grid() {
    require_root!();
    let (device, mut buffer) = (LoopDevice::new(), Aligned::new());
    buffer.0.copy_from_slice(&noise(256 << 10));
    let (data, offset) = (&buffer.0[1536..][..40 * BLOCK + 512], 3 * BLOCK as u64 + 1024);
    let (captured, _) = capture(&unkeyed(&device), || {
        open(&device.path, libc::O_DIRECT).write_all_at(data, offset).unwrap();
    });
    assert_eq!(found(&captured, BlockOp::Write), hashes_of(data, offset));
    assert_eq!(captured.hashes[0].len(), 39);
}

#[test]
fn keyed_hashes_agree_within_a_run_only_and_sampling_goes_by_address() {
    require_root!();
    let (device, data) = (LoopDevice::new(), noise(BLOCK).repeat(1024));
    let run = || {
        let options = hashed(&device, |hashing| hashing.one_in = 4.try_into().unwrap());
        let (captured, _) = capture(&options, || {
            let mut file = open(&device.path, 0);
            file.write_all(&data).and_then(|()| file.sync_all()).unwrap();
        });
        found(&captured, BlockOp::Write)
    };
    let (first, second) = (run(), run());
    assert!(first.keys().eq(second.keys()) && (240..272).contains(&first.len()), "{}", first.len());
    let one = *first.values().next().unwrap();
    assert!(first.values().all(|hash| *hash == one));
    assert!(!second.values().any(|hash| *hash == one) && one != hashes_of(&data, 0)[&0]);
}
