//! The summary, for people.

use std::fmt::{self, Formatter};

use iomold_events::{BlockOp, Setting};
use iomold_model::Dimension;
use iomold_units::{bytes, count, counted, duration, elapsed, percent, printable, rate, table};
use jiff::Timestamp;

use super::{Bounds, NEAR_BYTES, Op, Spread, Stream, Summary, share, total};

/// How many sizes or processes fit on a line.
const LISTED: usize = 5;

impl fmt::Display for Summary {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        writeln!(out, "{}", self.extent())?;
        for caveat in &self.caveats() {
            writeln!(out, "{caveat}")?;
        }
        for stream in &self.streams {
            write!(out, "\n{stream}")?;
        }
        self.amplification.iter().try_for_each(|found| write!(out, "\n{found}"))
    }
}

impl Summary {
    pub(crate) fn extent(&self) -> String {
        let streams = counted(self.streams.len() as u64, "stream", "streams");
        let start = self.start_unix_ns.and_then(|ns| Timestamp::from_nanosecond(ns.into()).ok());
        let from = start
            .map(|start| format!(", from {}", start.strftime("%F %T UTC")))
            .unwrap_or_default();
        let empty = if self.streams.is_empty() { ": no request was seen" } else { "" };
        format!("{streams} over {}{from}{empty}", duration(self.duration_ns))
    }

    /// What qualifies every stream.
    pub(crate) fn caveats(&self) -> Vec<String> {
        let runs = counted(self.skipped_probe_runs, "probe run", "probe runs");
        let records = counted(self.skipped_records, "bad record", "bad records");
        let caveats = [
            (self.skipped_probe_runs > 0)
                .then(|| format!("The kernel skipped {runs}, on these or other devices.")),
            (self.skipped_records > 0).then(|| format!("Skipped {records} in the trace.")),
            (!self.edits.is_empty())
                .then(|| format!("Edited: {}.", printable(&self.edits.join("; ")))),
        ];
        caveats.into_iter().flatten().collect()
    }
}

impl fmt::Display for Stream {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        writeln!(out, "{}", printable(&self.name))?;
        facts(out, setting(&self.setting))?;
        table(
            out,
            &["", "requests", "share", "IOPS", "bytes", "per second", "errors"],
            1,
            &self.load_rows(),
        )?;
        table(out, &["", "mean", "p50", "p90", "p99", "p99.9", "max"], 1, &self.time_rows())?;
        writeln!(out)?;
        facts(out, self.facts())
    }
}

impl Stream {
    pub(super) fn requests(&self) -> u64 {
        total(self.ops.iter().map(|(_, op)| op.count))
    }

    pub(super) fn facts(&self) -> impl Iterator<Item = (&'static str, Option<String>)> {
        let general = [
            ("calls", self.calls()),
            ("sizes", self.sizes()),
            ("pattern", self.pattern()),
            ("writes", self.durability()),
            ("in flight", self.median_depth.as_ref().map(depth)),
            ("working set", self.working_set()),
            ("peak", self.peak()),
            ("phases", (self.phases > 1).then(|| self.phases.to_string())),
            ("content", self.content.as_ref().map(ToString::to_string)),
            ("waiting", self.dependencies.as_ref().map(ToString::to_string)),
            ("causes", self.causes()),
            ("processes", self.processes()),
        ];
        // The sizes' line says as much as a constant would.
        let fits = self
            .fits
            .iter()
            .filter(|fit| !(fit.is_constant() && fit.dimension() == Dimension::Size));
        let lost = self.losses().unwrap_or_else(|| "nothing".to_owned());
        general
            .into_iter()
            .chain(self.files.iter().flat_map(super::files::Files::facts))
            .chain(fits.map(|fit| (fit.dimension().name(), Some(fit.to_string()))))
            .chain([("sampled", self.sampling()), ("lost", Some(lost))])
    }

    fn load_rows(&self) -> Vec<[String; 7]> {
        let row = |(name, op): &(&str, Op)| {
            let unless_empty = |text: String| if op.bytes == 0 { "-".to_owned() } else { text };
            [
                (*name).to_owned(),
                count(op.count),
                percent(share(op.count, self.requests())),
                per_second(op.count, self.duration_ns).map_or("-".to_owned(), rate),
                unless_empty(bytes(op.bytes)),
                unless_empty(
                    per_second(op.bytes, self.duration_ns)
                        .map_or("-".to_owned(), |n| bytes(n as u64)),
                ),
                count(op.errors),
            ]
        };
        self.ops.iter().map(row).collect()
    }

    fn time_rows(&self) -> Vec<[String; 7]> {
        let row = |label: String, times: &Spread| {
            let [mean, p50, p90, p99, p999, max] =
                [times.mean, times.p50, times.p90, times.p99, times.p999, times.max].map(duration);
            [label, mean, p50, p90, p99, p999, max]
        };
        let ops = self.ops.iter();
        let at_device = ops
            .clone()
            .filter_map(|(name, op)| Some(row(format!("{name} latency"), op.latency_ns.as_ref()?)));
        let queued =
            ops.filter_map(|(name, op)| Some(row(format!("{name} queued"), op.queue_ns.as_ref()?)));
        at_device.chain(queued).collect()
    }

    fn calls(&self) -> Option<String> {
        let calls = self.calls?;
        Some(format!(
            "{}, or {} a second",
            count(calls),
            per_second(calls, self.duration_ns).map_or("-".to_owned(), rate)
        ))
    }

    fn sizes(&self) -> Option<String> {
        let sizes = self.sizes.iter().take(LISTED);
        list(sizes.map(|size| Some(format!("{} {}", bytes(size.bytes), percent(size.share)))))
    }

    fn pattern(&self) -> Option<String> {
        let pattern = self.pattern.as_ref()?;
        let [sequential, near, random] =
            [pattern.sequential, pattern.near, pattern.random].map(percent);
        Some(format!(
            "{sequential} sequential, {near} within {}, {random} random",
            bytes(NEAR_BYTES)
        ))
    }

    pub(super) fn durability(&self) -> Option<String> {
        // Most trace formats have no flags, which is not the same as no synchronous writes.
        if self.setting.device.is_none() && self.flags.values().all(|count| *count == 0) {
            return None;
        }
        let (_, writes) = self.ops.iter().find(|(name, _)| *name == BlockOp::Write.name())?;
        let labels = [
            ("sync", "synchronous"),
            ("fua", "FUA"),
            ("preflush", "after a flush"),
            ("meta", "metadata"),
            ("dsync", "data-synchronous"),
            ("direct", "direct"),
            ("append", "O_APPEND"),
        ];
        list(labels.map(|(flag, label)| {
            let flagged = writes.flags.get(flag).copied().unwrap_or(0);
            (flagged > 0 || flag == "sync")
                .then(|| format!("{} {label}", percent(share(flagged, writes.count))))
        }))
    }

    fn working_set(&self) -> Option<String> {
        let set = self.working_set.as_ref()?;
        let about = if set.exact { "" } else { "about " };
        Some(format!(
            "{about}{}; {} of page accesses are repeats",
            bytes(set.bytes),
            percent(set.reused_share)
        ))
    }

    fn peak(&self) -> Option<String> {
        let peak = self
            .peak
            .as_ref()
            .filter(|peak| peak.count > 0 && peak.duration_ns < self.duration_ns)?;
        Some(format!(
            "{} IOPS and {}/s, in the {} from {}",
            rate(per_second(peak.count, peak.duration_ns)?),
            bytes(per_second(peak.bytes, peak.duration_ns)? as u64),
            duration(peak.duration_ns),
            elapsed(peak.start_ns),
        ))
    }

    fn processes(&self) -> Option<String> {
        self.processes.iter().find(|process| !process.name.is_empty())?;
        list(self.processes.iter().take(LISTED).map(|process| {
            let name = if process.name.is_empty() {
                "(unknown)".to_owned()
            } else {
                printable(&process.name)
            };
            Some(format!("{name} {}", percent(share(process.count, self.requests()))))
        }))
    }

    fn causes(&self) -> Option<String> {
        self.causes.iter().find(|(name, _)| *name != "unknown")?;
        let cause = |(name, count): &(&str, u64)| {
            Some(format!("{name} {}", percent(share(*count, self.requests()))))
        };
        list(self.causes.iter().take(LISTED).map(cause))
    }

    pub(super) fn sampling(&self) -> Option<String> {
        let part =
            |requests: u64| (requests > 0).then(|| percent(share(requests, self.requests())));
        list([
            part(self.sampled_out).map(|part| format!("{part} of requests are outside the matrix")),
            part(self.sampled_out_under_load).map(|part| format!("{part} to keep up")),
            part(self.tallied()).map(|part| {
                format!("{part} only counted, so latencies, errors, reuse and the working set are of the rest")
            }),
        ])
    }

    pub(super) fn tallied(&self) -> u64 {
        self.sampled_out_in_kernel.map_or(0, u64::from)
    }

    pub(super) fn losses(&self) -> Option<String> {
        // A fault has no latency to lose.
        let timed = self.ops.iter().filter_map(|(name, op)| match *name {
            "fault" => Some(op.count),
            _ => Some(op.latency_ns.as_ref()?.count),
        });
        let timed = total(timed);
        let untimed = if timed > 0 {
            self.requests().saturating_sub(timed).saturating_sub(self.tallied())
        } else {
            0
        };
        let lost_share = percent(share(self.lost, self.lost.saturating_add(self.requests())));
        let losses = [
            (self.lost > 0)
                .then(|| format!("{} ({lost_share})", counted(self.lost, "request", "requests"))),
            (self.lost_details > 0)
                .then(|| counted(self.lost_details, "record of detail", "records of detail")),
            (untimed > 0).then(|| {
                format!(
                    "the latency of {}",
                    counted(untimed, "counted request", "counted requests")
                )
            }),
        ];
        list(losses)
    }
}

pub(super) fn setting(setting: &Setting) -> [(&'static str, Option<String>); 4] {
    let device =
        setting.device.as_ref().filter(|device| !device.name.is_empty()).and_then(|device| {
            list([
                Some(format!("{} ({}:{})", device.name, device.major, device.minor)),
                device.model.clone(),
                device.capacity_bytes.map(bytes),
                device.bio_based().then(|| "bio-based".to_owned()),
                device.scheduler.as_ref().map(|scheduler| format!("scheduler {scheduler}")),
                device.write_cache().then(|| "write cache".to_owned()),
            ])
        });
    let file_systems = setting.device.iter().flat_map(|device| &device.file_systems);
    let file_systems = list(
        file_systems.map(|found| Some(format!("{} ({})", found.r#type, found.options.join(",")))),
    );
    let host = setting.host.as_ref().and_then(|host| {
        list([
            (!host.kernel.is_empty()).then(|| format!("Linux {}", host.kernel)),
            host.cpus.map(|cpus| counted(cpus.into(), "CPU", "CPUs")),
            host.memory_bytes.map(bytes),
        ])
    });
    let scope =
        setting.filtered_by_submitter.then(|| "chosen processes or cgroups only".to_owned());
    [("device", device), ("file system", file_systems), ("host", host), ("scope", scope)]
        .map(|(label, text)| (label, text.as_deref().map(printable)))
}

fn depth(&Bounds { low, high }: &Bounds) -> String {
    if low == high { format!("median {low}") } else { format!("median {low} to {high}") }
}

pub(super) fn per_second(amount: u64, duration_ns: u64) -> Option<f64> {
    (duration_ns > 0).then(|| amount as f64 * 1e9 / duration_ns as f64)
}

fn list(items: impl IntoIterator<Item = Option<String>>) -> Option<String> {
    items.into_iter().flatten().reduce(|list, item| format!("{list}, {item}"))
}

fn facts(
    out: &mut Formatter<'_>,
    facts: impl IntoIterator<Item = (&'static str, Option<String>)>,
) -> fmt::Result {
    let mut known = facts.into_iter().filter_map(|(label, text)| Some((label, text?)));
    known.try_for_each(|(label, text)| writeln!(out, "  {label:<13}{text}"))
}
