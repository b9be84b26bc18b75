//! An agent's real sender with made-up events, for what needs other dates or no root.

use std::time::Duration;

use iomold_agent::{Delivery, Shipper, Shipping};
use iomold_rpc::{Client, Credentials, Schedule};
use iomold_trace::{Batch, BlockOp, BlockRequest, Flags, Setting, Stream, StreamId, Timebase};

pub(crate) const SECOND: u64 = 1_000_000_000;
pub(crate) const DAY: i64 = 86_400 * SECOND.cast_signed();
/// The start of 2020, in UTC.
pub(crate) const LONG_AGO: i64 = 18_262 * DAY;

pub(crate) fn now() -> i64 {
    jiff::Timestamp::now().as_nanosecond().try_into().unwrap()
}

/// In each second: so many requests, every fourth a write, over so many pages.
#[derive(Clone, Copy)]
pub(crate) struct Workload {
    pub(crate) requests: u64,
    pub(crate) pages: u64,
    pub(crate) write_flags: Flags,
}

pub(crate) const PLAIN: Workload =
    Workload { requests: 100, pages: 50, write_flags: Flags::empty() };

impl Workload {
    pub(crate) fn second(self, host: &str, second: u64) -> Batch {
        let mut batch = Batch::default();
        batch.streams.push(Stream::new(StreamId(0), format!("{host}/sda"), Setting::default()));
        batch.requests.extend((0..self.requests).map(|index| {
            let (op, flags) = if index % 4 == 0 {
                (BlockOp::Write, self.write_flags)
            } else {
                (BlockOp::Read, Flags::empty())
            };
            let time_ns = second * SECOND + index * SECOND / self.requests;
            let mut request =
                BlockRequest::new(StreamId(0), time_ns, op, index % self.pages * 4096, 4096);
            (request.flags, request.latency_ns) = (flags, Some(100_000));
            request
        }));
        batch.until_ns = (second + 1) * SECOND;
        batch
    }

    /// A whole run.
    pub(crate) fn send(self, url: &str, host: &str, start_unix_ns: i64, seconds: u64) {
        let delivery =
            send(url, host, start_unix_ns, (0..seconds).map(|second| self.second(host, second)));
        assert_eq!(delivery.acknowledged, seconds * self.requests);
    }
}

/// In segments of 10 s.
pub(crate) fn send(
    url: &str,
    host: &str,
    start_unix_ns: i64,
    batches: impl IntoIterator<Item = Batch>,
) -> Delivery {
    let batches: Vec<Batch> = batches.into_iter().collect();
    let length = Duration::from_nanos(batches.last().unwrap().until_ns);
    let shipping = Shipping::new(
        host.parse().unwrap(),
        Client::new(url, &Credentials::default()).unwrap(),
        [],
    );
    let schedule = Schedule::new(Duration::from_secs(10), Some(length));
    let mut shipper =
        Shipper::start(shipping, Timebase::at(Some(start_unix_ns)), schedule).unwrap();
    for mut batch in batches {
        shipper.push(&mut batch);
    }
    // Only the last segment is left to `finish`, whose patience a slow disk could outlast.
    crate::support::wait_until(|| shipper.unacknowledged_segments() <= 1);
    shipper.finish().unwrap()
}
