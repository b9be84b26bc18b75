use std::collections::VecDeque;

use fastrand::Rng;
use iomold_events::{BlockOp, BlockRequest, StreamId};
use iomold_locality::PAGE;
use serde_json::Value;

use crate::{
    policy::{Cache, Lookup},
    question::CachePolicy::*,
    *,
};

fn push(batch: &mut Batch, op: BlockOp, page: u64, content: u64) {
    batch.push(BlockRequest::new(StreamId(0), 0, op, page * PAGE, PAGE as u32), &[content]);
}

/// Skewed, with few contents, of which some are unknown and some reads disagree.
fn workload(random: &mut Rng) -> Batch {
    let mut batch = Batch::default();
    for _ in 0..6000 {
        let (reach, op) = (
            random.u64(1..1200),
            [BlockOp::Read, BlockOp::Read, BlockOp::Write][random.usize(..3)],
        );
        let page = random.u64(..reach);
        push(
            &mut batch,
            op,
            page,
            if random.u8(..8) == 0 { random.u64(..400) } else { page % 300 },
        );
    }
    batch
}

fn study(
    batch: &Batch,
    policies: &[CachePolicy],
    pages: &[u64],
    adjust: impl Fn(&mut CacheQuestion),
) -> Value {
    let sizes = pages.iter().map(|pages| pages * PAGE).collect();
    let mut question =
        CacheQuestion { policies: policies.to_vec(), sizes, ..CacheQuestion::default() };
    adjust(&mut question);
    let mut study = CacheStudy::new(question).unwrap();
    study.push(batch).unwrap();
    serde_json::to_value(study.finish(false).unwrap()).unwrap()
}

fn column(report: &Value, key: &str) -> Vec<u64> {
    report["results"]
        .as_array()
        .unwrap()
        .iter()
        .map(|result| result[key].as_u64().unwrap())
        .collect()
}

/// The invariants of the thesis's appendix II. That no cache serves the wrong content is asserted
/// as each access is taken.
#[test]
fn every_access_is_accounted_for() {
    for seed in 0..8 {
        let (batch, writes_back) = (workload(&mut Rng::with_seed(seed)), seed % 2 == 1);
        let reads =
            batch.requests.iter().filter(|request| request.op == BlockOp::Read).count() as u64;
        let report = study(&batch, CachePolicy::ALL, &[0, 1, 2, 17, 300, 5000], |all| {
            all.writes_back = writes_back;
        });
        assert!(report["inconsistent_reads"].as_u64() > Some(0));
        for result in report["results"].as_array().unwrap() {
            let (count, share) =
                (|key| result[key].as_u64().unwrap(), |key| result[key].as_f64().unwrap());
            let (writes, misses) =
                (6000 - reads, count("compulsory_misses") + count("capacity_misses"));
            let write_hits = (share("write_hit_ratio") * writes as f64).round() as u64;
            assert_eq!(count("disk_reads") + count("disk_reads_averted"), reads);
            assert_eq!(count("disk_reads_averted") + write_hits + misses, 6000);
            assert_eq!(count("compulsory_misses") * PAGE, report["working_set_bytes"]);
            assert!(count("compulsory_disk_reads") <= count("disk_reads"));
            match count("size_bytes") / PAGE {
                0 => assert_eq!((misses, count("disk_writes")), (6000, writes)),
                5000 => assert!(
                    count("capacity_misses") == 0 && (count("disk_writes") < writes) == writes_back,
                    "{result}"
                ),
                _ => assert!(
                    count("disk_writes") == writes || writes_back && count("disk_writes") < writes
                ),
            }
        }
    }
}

#[test]
fn a_curve_is_what_each_of_its_sizes_gives_alone() {
    for writes_back in [false, true] {
        let batch = workload(&mut Rng::with_seed(9));
        let [curve, alone] = [&[][..], &[256, 512, 1024]].map(|pages| {
            study(&batch, CachePolicy::ALL, pages, |all| all.writes_back = writes_back)
        });
        for key in ["size_bytes", "capacity_misses", "disk_reads", "disk_writes"] {
            assert_eq!(column(&curve, key), column(&alone, key), "{key}");
        }
    }
}

#[test]
fn the_needed_size_is_the_least_that_is_enough() {
    let batch = workload(&mut Rng::with_seed(3));
    let needed = |target| {
        study(&batch, &[Lru], &[], |all| all.target_hit_ratio = Some(target))["needed"][0].take()
    };
    let pages = needed(0.5)["size_bytes"].as_u64().unwrap() / PAGE;
    let around = study(&batch, &[Lru], &[pages - 1, pages], |_| {});
    assert_eq!(
        [0, 1].map(|index| around["results"][index]["miss_ratio"].as_f64() <= Some(0.5)),
        [false, true]
    );
    assert!(needed(0.99).get("size_bytes").is_none());
}

#[test]
fn policies_hold_no_more_than_fits_and_lru_and_fifo_agree_with_a_plain_list() {
    let mut random = Rng::with_seed(5);
    for (policy, capacity) in [Lru, Fifo, Arc, S3Fifo]
        .into_iter()
        .flat_map(|policy| [1, 2, 25].map(|size| (policy, size)))
    {
        let (mut cache, mut held) = (Cache::new(policy, capacity), VecDeque::new());
        for _ in 0..5000 {
            let reach = random.u32(1..90);
            let item = random.u32(..reach);
            let (lookup, place) = (cache.touch(item), held.iter().position(|other| *other == item));
            assert_eq!(lookup == Lookup::Hit, place.is_some());
            if let Lookup::Miss(evicted) = lookup {
                assert_eq!(evicted.is_some(), held.len() as u64 == capacity);
                assert!(
                    evicted.is_none()
                        || evicted == held.front().copied()
                        || matches!(policy, Arc | S3Fifo)
                );
                held.retain(|other| Some(*other) != evicted);
                held.push_back(item);
            } else if policy == Lru {
                held.retain(|other| *other != item);
                held.push_back(item);
            }
        }
    }
}

#[test]
fn a_scan_flushes_lru_but_not_arc_or_s3_fifo() {
    let mut batch = Batch::default();
    for round in 1..=10 {
        let (hot, scan) = ((0..50).chain(0..50), round * 1000..round * 1000 + 200);
        for page in hot.chain(scan) {
            push(&mut batch, BlockOp::Read, page, 0);
        }
    }
    assert_eq!(
        column(&study(&batch, &[Lru, Fifo, Arc, S3Fifo], &[100], |_| {}), "capacity_misses"),
        [450, 450, 0, 0]
    );
}

#[test]
fn copies_share_a_cache_only_where_it_knows_content() {
    // Four copies of 40 blocks, read five times over.
    let mut batch = Batch::default();
    for page in (0..5).flat_map(|_| 0..160) {
        push(&mut batch, BlockOp::Read, page, 1 + page % 40);
    }
    let report = study(&batch, &[Vanilla, IoDedup, Drive], &[100], |all| all.content_share = 0.5);
    assert_eq!(column(&report, "disk_reads"), [800, 160, 160]);
    assert_eq!(column(&report, "read_latency_ns"), [1_010_000, 210_000, 210_000]);
    assert_eq!(report["results"][0]["deduplication_factor"], 0.4);
}
