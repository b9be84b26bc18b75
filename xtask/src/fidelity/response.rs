//! How a device responded, from a trace of it.

use std::{fs, path::Path};

use anyhow::{Context, Result};

/// Responses are compared in windows of this length, from the first request on.
const WINDOW_NS: f64 = 2e9;
pub(super) const MEASURES: [&str; 4] = ["IOPS", "throughput", "latency", "depth"];

pub(crate) struct Response(pub(crate) Vec<Request>);

pub(crate) struct Request {
    pub(crate) time_ns: f64,
    op: String,
    bytes: f64,
    latency_ns: f64,
}

impl Response {
    pub(crate) fn read(path: &Path) -> Result<Self> {
        let request = |line: &str| {
            let mut cells = line.split(',');
            let [time_ns, op, _, size, latency_ns] =
                [(); 5].map(|()| cells.next().unwrap_or_default());
            let (op, latency_ns) = (op.to_owned(), latency_ns.parse().unwrap_or(0.0));
            Some(Request {
                time_ns: time_ns.parse().ok()?,
                op,
                bytes: size.parse().ok()?,
                latency_ns,
            })
        };
        let mut requests: Vec<_> = fs::read_to_string(path)?.lines().filter_map(request).collect();
        let first_ns = requests.first().context("the device saw no requests")?.time_ns;
        for request in &mut requests {
            request.time_ns -= first_ns;
        }
        Ok(Self(requests))
    }

    pub(super) fn seconds(&self) -> f64 {
        self.0.last().map_or(0.0, |last| (last.time_ns + last.latency_ns) / 1e9)
    }

    /// For each of [`MEASURES`]: the root mean square of the differences, as a share of `original`'s
    /// mean. Latency is compared in the windows where both have requests.
    pub(super) fn errors(&self, original: &Self) -> [f64; 4] {
        let windows = (original.seconds() * 1e9 / WINDOW_NS).ceil() as usize;
        let (ours, theirs) = (self.windows(windows), original.windows(windows));
        std::array::from_fn(|measure| {
            let pairs =
                ours.iter().zip(&theirs).map(|(ours, theirs)| (ours[measure], theirs[measure]));
            let pairs: Vec<_> =
                pairs.filter(|(ours, theirs)| (ours + theirs).is_finite()).collect();
            let mean =
                |of: fn(&(f64, f64)) -> f64| pairs.iter().map(of).sum::<f64>() / pairs.len() as f64;
            mean(|(ours, theirs)| (ours - theirs).powi(2)).sqrt() / mean(|(_, theirs)| *theirs)
        })
    }

    /// Flushes count only towards the depth, as they do for `iostat`.
    fn windows(&self, count: usize) -> Vec<[f64; 4]> {
        let mut sums = vec![[0.0; 4]; count];
        for request in &self.0 {
            let Some(sums) = sums.get_mut((request.time_ns / WINDOW_NS) as usize) else { break };
            let counts = f64::from(u8::from(request.op == "read" || request.op == "write"));
            let more =
                [counts, counts * request.bytes, counts * request.latency_ns, request.latency_ns];
            for (sum, more) in sums.iter_mut().zip(more) {
                *sum += more;
            }
        }
        sums.into_iter()
            .map(|[count, bytes, latency_ns, busy_ns]| [count, bytes, latency_ns / count, busy_ns])
            .collect()
    }

    /// The job that one would write from `iostat`'s averages.
    pub(super) fn fio_job(&self) -> Vec<String> {
        let seconds = self.seconds();
        let depth = self.0.iter().map(|request| request.latency_ns).sum::<f64>() / 1e9 / seconds;
        let common = format!(
            "--direct=1 --ioengine=libaio --norandommap --time_based --runtime={:.0}ms --iodepth={}",
            seconds * 1e3,
            depth.ceil()
        );
        let jobs = ["read", "write"].into_iter().filter_map(|op| {
            let sizes: Vec<_> =
                self.0.iter().filter(|one| one.op == op).map(|one| one.bytes).collect();
            let (iops, size) =
                (sizes.len() as f64 / seconds, sizes.iter().sum::<f64>() / sizes.len() as f64);
            let size = (size / 512.0).round() * 512.0;
            (iops >= 0.5)
                .then(|| format!("--name={op} --rw=rand{op} --bs={size} --rate_iops={iops:.0}"))
        });
        jobs.fold(common, |all, job| all + " " + &job).split(' ').map(str::to_owned).collect()
    }
}
