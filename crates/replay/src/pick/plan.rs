//! The plan file: JSON, which names its trace and does not hold it.

use std::fmt::{self, Display, Formatter};

use iomold_events::BlockRequest;
use iomold_units::{count, counted, duration, elapsed, percent, table};
use serde::{Deserialize, Serialize};

const VERSION: u32 = 1;
const MARK: &str = "\"iomold_plan\"";

/// The intervals that stand for a trace.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Plan {
    #[serde(rename = "iomold_plan")]
    version: u32,
    /// The trace's files. A relative path starts from the plan's folder.
    pub traces: Vec<String>,
    /// The flags that they were read with.
    pub flags: Vec<String>,
    requests: u64,
    /// Of every request's time, operation, offset and size, in hexadecimal.
    digest: String,
    duration_ns: u64,
    intervals: Vec<Interval>,
}

#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
pub(crate) struct Interval {
    pub(super) start_ns: u64,
    pub(super) end_ns: u64,
    /// The requests that it stands for.
    pub(crate) weight: u64,
}

/// Tells a plan's trace from others, whatever its format.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Fingerprint {
    pub(super) requests: u64,
    digest: u64,
}

impl Fingerprint {
    pub(super) fn add(&mut self, request: &BlockRequest) {
        self.requests += 1;
        for word in [request.issued_ns, request.op as u64, request.offset, request.size.into()] {
            self.digest = (self.digest.rotate_left(23) ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        }
    }

    fn digest(self) -> String {
        format!("{:016x}", self.digest)
    }
}

impl Plan {
    pub(super) fn new(trace: Fingerprint, duration_ns: u64, intervals: Vec<Interval>) -> Self {
        let (requests, digest, traces, flags) =
            (trace.requests, trace.digest(), Vec::new(), Vec::new());
        Self { version: VERSION, traces, flags, requests, digest, duration_ns, intervals }
    }

    /// Whether a file that starts so is meant as a plan, in UTF-8 or UTF-16.
    pub fn is_file_start(head: &[u8]) -> bool {
        let ascii: String = head
            .iter()
            .filter(|byte| byte.is_ascii_graphic())
            .map(|byte| char::from(*byte))
            .collect();
        ascii.starts_with('{') && ascii.contains(MARK)
    }

    /// An error names the place and the cause.
    pub fn from_json(text: &str) -> Result<Self, String> {
        #[derive(Deserialize)]
        struct Version {
            iomold_plan: u32,
        }

        let Version { iomold_plan } =
            serde_json::from_str(text).map_err(|error| error.to_string())?;
        if iomold_plan != VERSION {
            return Err(format!("it is of version {iomold_plan}, and this iomold reads {VERSION}"));
        }
        let mut plan: Self = serde_json::from_str(text).map_err(|error| error.to_string())?;
        if !(1..=usize::from(u16::MAX)).contains(&plan.intervals.len()) {
            return Err(format!("it must have from 1 to {} intervals", u16::MAX));
        }
        plan.intervals.sort_by_key(|interval| interval.start_ns);
        let mut free_ns = 0;
        for Interval { start_ns, end_ns, .. } in &plan.intervals {
            if *start_ns < free_ns || end_ns <= start_ns {
                return Err(format!("the interval from {start_ns} is empty, or overlaps another"));
            }
            free_ns = *end_ns;
        }
        Ok(plan)
    }

    pub(crate) fn intervals(&self) -> &[Interval] {
        &self.intervals
    }

    /// Of the whole trace.
    pub(crate) fn duration_ns(&self) -> u64 {
        self.duration_ns
    }

    pub(super) fn is_of(&self, trace: Fingerprint) -> bool {
        self.requests == trace.requests && self.digest.eq_ignore_ascii_case(&trace.digest())
    }
}

impl Display for Plan {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let picked_ns =
            self.intervals.iter().map(|interval| interval.end_ns - interval.start_ns).sum();
        let intervals = counted(self.intervals.len() as u64, "interval", "intervals");
        let (picked, whole) = (duration(picked_ns), duration(self.duration_ns));
        writeln!(
            out,
            "{intervals}, of {picked} in all, for {} requests over {whole}",
            count(self.requests)
        )?;
        let row = |Interval { start_ns, end_ns, weight }: &Interval| {
            let is_short = end_ns - start_ns < 1_000_000_000;
            let fraction = is_short.then(|| format!(".{:03}", start_ns / 1_000_000 % 1000));
            [
                elapsed(*start_ns) + &fraction.unwrap_or_default(),
                count(*weight),
                percent(*weight as f64 / self.requests as f64),
            ]
        };
        table(
            out,
            &["from", "stands for", "share"],
            1,
            &self.intervals.iter().map(row).collect::<Vec<_>>(),
        )
    }
}
