//! Duplicates and closed loops: what the model keeps of them, and what comes back.

#![expect(clippy::unwrap_used, reason = "a test's helpers fail by panicking too")]

mod support;

use std::collections::{HashMap, HashSet};

use fastrand::Rng;
use iomold_events::{Batch, BlockOp, BlockRequest, StreamId, Timebase, Waits, ZERO_CONTENT};
use iomold_model::{Builder, Model, Options, Synthesizer};
use support::*;

/// A disk whose blocks hold zeros, one of a thousand common contents, or one of their own.
fn with_content(requests: Requests, common_share: f64) -> Batch {
    let (mut random, mut disk, mut batch) = (Rng::with_seed(1), HashMap::new(), Batch::default());
    for request in requests {
        let blocks = (request.offset.div_ceil(4096)..).take(request.size as usize / 4096);
        let hashes = blocks.map(|block| {
            let fresh = match random.f64() / common_share {
                ..0.2 => ZERO_CONTENT,
                ..1.0 => random.u64(1..1000),
                _ => random.u64(1000..),
            };
            if request.op == BlockOp::Write {
                disk.insert(block, fresh);
            }
            *disk.entry(block).or_insert(fresh)
        });
        batch.push(request, &hashes.collect::<Vec<_>>());
    }
    batch
}

fn modelled(batch: &Batch) -> Model {
    let mut builder = Builder::new(Timebase::default(), Options::frugal());
    builder.push(batch);
    let model = builder.seal(batch.requests.last().unwrap().issued_ns + 1);
    Model::read(model.to_bytes().unwrap().as_slice()).unwrap()
}

fn duplicate_ratio(hashes: &[u64]) -> f64 {
    1.0 - hashes.iter().collect::<HashSet<_>>().len() as f64 / hashes.len() as f64
}

#[test]
fn the_figures_of_a_small_trace_are_exact() {
    let mut batch = Batch::default();
    for (op, block, hashes) in
        [(BlockOp::Write, 0, [7, 7, ZERO_CONTENT]), (BlockOp::Read, 1, [7, 0, 9])]
    {
        batch.push(BlockRequest::new(StreamId(0), block, op, block * 4096, 3 * 4096), &hashes);
    }
    let content = block(&modelled(&batch)).content.clone().unwrap();
    assert_eq!([content.blocks, content.distinct_blocks, content.zero_blocks], [5, 3, 1]);
    assert_eq!(
        (content.written_blocks, content.new_written_blocks, content.is_exact),
        (3, 2, true)
    );
    let largest = [content.sharing, content.occurrences, content.reuse_blocks]
        .map(|spread| spread.unwrap().max);
    assert_eq!(largest, [2, 3, 1]);
}

#[test]
fn synthetic_content_has_the_same_duplicates_and_reads_return_what_was_written() {
    for (name, make) in WORKLOADS {
        for common_share in [0.05, 0.6] {
            let batch = with_content(make(20_000), common_share);
            let original: Vec<u64> =
                batch.requests.iter().flat_map(|r| batch.hashes_of(r)).copied().collect();
            let model = modelled(&batch);
            let (mut synthesizer, mut batch) = (Synthesizer::new(&model, 0), Batch::default());
            let (mut disk, mut synthetic) = (HashMap::new(), Vec::new());
            while synthesizer.read(&mut batch) {
                for request in &batch.requests {
                    for (block, &hash) in
                        (request.offset.div_ceil(4096)..).zip(batch.hashes_of(request))
                    {
                        let held = disk.insert(block, hash);
                        assert!(
                            request.op == BlockOp::Write || held.is_none_or(|held| held == hash)
                        );
                        synthetic.push(hash);
                    }
                }
            }
            let (expected, found) = (duplicate_ratio(&original), duplicate_ratio(&synthetic));
            assert!((expected - found).abs() < 0.02, "{name}: {found} for {expected}");
        }
    }
}

#[test]
fn each_phase_keeps_its_number_of_closed_loops() {
    // Every thread takes 1 ms for a request and thinks for 3. There are 2 of them, and then 8.
    let (mut batch, mut waits) = (Batch::default(), Waits::default());
    for turn in 0..10_000_u64 {
        let (threads, size) = if turn < 5000 { (2, 4096) } else { (8, 8192) };
        for thread in 1..=threads {
            let time_ns = turn * 4_000_000 + u64::from(thread);
            let mut request =
                BlockRequest::new(StreamId(0), time_ns, BlockOp::Read, time_ns << 12, size);
            (request.latency_ns, request.submitter.tid) = (Some(1_000_000), thread.try_into().ok());
            request.wait = waits.of_block(&request);
            batch.requests.push(request);
        }
    }
    let model = modelled(&batch);
    let concurrency =
        [0, 1].map(|phase| block(&model).timeline.concurrency(Some(phase), model.duration_ns));
    assert!(
        (concurrency[0] - 2.0).abs() < 0.01 && (concurrency[1] - 8.0).abs() < 0.01,
        "{concurrency:?}"
    );
    let thinks = block(&model).marginal(iomold_model::Dimension::Think);
    assert!(thinks.last().is_some_and(
        |(range, count)| range.clone().unwrap().contains(&3_000_000) && *count > 49_900
    ));
}
