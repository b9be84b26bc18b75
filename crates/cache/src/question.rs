//! What is asked of a cache study.

use std::time::Duration;

use iomold_locality::PAGE;

/// The first size of a curve. Each further one is twice as large.
pub(crate) const SMALLEST: u64 = 1 << 20;

/// How a cache chooses what to keep.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum CachePolicy {
    /// The least recently used page goes.
    Lru,
    /// The oldest page goes.
    Fifo,
    /// Adaptive replacement (Megiddo and Modha, 2003).
    Arc,
    /// A small queue filters what enters the main one (Yang and others, 2023).
    S3Fifo,
    /// LRU, under the name that the next two are compared with.
    Vanilla,
    /// LRU by address, above ARC by content.
    IoDedup,
    /// LRU, with each read sent to the block of equal content that was fetched last.
    Drive,
}

impl CachePolicy {
    /// Every policy.
    pub const ALL: &[Self] = &[
        Self::Lru,
        Self::Fifo,
        Self::Arc,
        Self::S3Fifo,
        Self::Vanilla,
        Self::IoDedup,
        Self::Drive,
    ];

    /// Its name on the command line and in JSON.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Lru => "lru",
            Self::Fifo => "fifo",
            Self::Arc => "arc",
            Self::S3Fifo => "s3-fifo",
            Self::Vanilla => "vanilla",
            Self::IoDedup => "iodedup",
            Self::Drive => "drive",
        }
    }

    pub(crate) fn needs_content(self) -> bool {
        matches!(self, Self::IoDedup | Self::Drive)
    }
}

/// The caches to try. All block streams share each.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct CacheQuestion {
    /// Each is tried at every size.
    pub policies: Vec<CachePolicy>,
    /// In bytes. If there are none, they double from 1 MiB until one holds the working set.
    pub sizes: Vec<u64>,
    /// Whether a written page reaches the disk only when it leaves the cache.
    pub writes_back: bool,
    /// Of IODEDUP's size, the share that holds content: over zero, and under one.
    pub content_share: f64,
    /// Asks for the least size that serves this share of accesses.
    pub target_hit_ratio: Option<f64>,
    /// The share of pages to follow, over zero.
    pub sample: f64,
    /// What it takes to read a page from the cache.
    pub cache_time: Duration,
    /// What a miss adds to that.
    pub disk_time: Duration,
}

impl Default for CacheQuestion {
    fn default() -> Self {
        Self {
            policies: vec![CachePolicy::Lru],
            sizes: Vec::new(),
            writes_back: false,
            content_share: 0.1,
            target_hit_ratio: None,
            sample: 1.0,
            cache_time: Duration::from_micros(10),
            disk_time: Duration::from_millis(1),
        }
    }
}

pub(crate) fn sizes(question: &CacheQuestion, working_set_bytes: u64) -> Vec<u64> {
    let doubling = std::iter::successors(Some(SMALLEST), |size| {
        size.checked_mul(2).filter(|_| *size < working_set_bytes)
    });
    if question.sizes.is_empty() { doubling.collect() } else { question.sizes.clone() }
}

/// The pages of a cache that stands for one of `bytes`, in a sample.
pub(crate) fn capacity(bytes: u64, sample: f64) -> u64 {
    ((bytes / PAGE) as f64 * sample).round() as u64
}
