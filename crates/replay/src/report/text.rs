//! A report for the terminal.

use std::fmt::{self, Display, Formatter};

use iomold_units::{bytes, count, counted, duration, percent, printable, rate, table};

use super::{Estimate, Report};
use crate::measure::{Figures, Latency, Percentiles, Window};

/// Of the table over time.
const MAX_ROWS: usize = 12;

impl Display for Report {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let ending = match (self.dry_run, self.complete) {
            (true, _) => "; a dry run, so nothing was issued",
            (false, false) => "; cut short",
            (false, true) => "",
        };
        writeln!(
            out,
            "{} through {}, up to {} in flight{ending}",
            self.mode,
            self.engine,
            count(self.depth.into())
        )?;
        for (stream, target) in &self.targets {
            writeln!(out, "  {stream} on {}", printable(target))?;
        }
        let replayed = (!self.dry_run).then_some(("replay", &self.replayed));
        let original = self.original.as_ref().map(|original| ("original", original));
        let sides: Vec<_> = replayed.into_iter().chain(original).collect();
        self.totals(out, &sides)?;
        latencies(out, &sides)?;
        match &self.plan {
            Some(estimate) => write!(out, "\n{estimate}")?,
            None if self.dry_run => {}
            None => self.over_time(out)?,
        }
        writeln!(out)?;
        if !self.dry_run {
            self.cost(out)?;
        }
        let changes = self.changes.0.iter().map(|(change, times)| (change.explain(), *times));
        list(out, "changed", changes)?;
        list(out, "failed", self.failures.iter().map(|(what, times)| (what.as_str(), *times)))
    }
}

impl Report {
    fn totals(&self, out: &mut Formatter<'_>, sides: &[(&str, &Figures)]) -> fmt::Result {
        type Figure = fn(&Figures) -> Option<String>;
        // The flag says whether a plan has the figure.
        let rows: [(&str, bool, Figure); 8] = [
            ("requests", true, |all| Some(count(all.requests))),
            ("bytes", true, |all| Some(bytes(all.bytes))),
            ("errors", true, |all| Some(count(all.errors))),
            ("duration", false, |all| Some(duration(all.duration_ns))),
            ("IOPS", false, |all| all.iops.map(rate)),
            ("per second", false, |all| all.bytes_per_second.map(|rate| bytes(rate as u64))),
            ("queue depth", false, |all| all.mean_depth.map(rate)),
            ("latency", false, |all| all.mean_latency_ns.map(duration)),
        ];
        let rows = rows.iter().filter(|(_, is_plain, _)| *is_plain || self.plan.is_none());
        let rows: Vec<Vec<String>> = rows
            .map(|(name, _, figure)| {
                let cells = sides.iter().map(|(_, figures)| or_dash(figure(figures)));
                std::iter::once((*name).to_owned()).chain(cells).collect()
            })
            .collect();
        let header: Vec<_> = std::iter::once("").chain(sides.iter().map(|side| side.0)).collect();
        table(out, &header, 1, &rows)
    }

    fn over_time(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let Figures { window_ns, windows, duration_ns, .. } = &self.replayed;
        let joined = windows.len().div_ceil(MAX_ROWS).max(1);
        let row_ns = window_ns * joined as u64;
        let row = |(windows, index): (&[Window], u64)| {
            let sum = |of: fn(&Window) -> f64| windows.iter().map(of).sum::<f64>();
            let busy_ns = sum(|one| one.mean_latency_ns.unwrap_or(0) as f64 * one.requests as f64);
            let (requests, length_ns) = (
                sum(|one| one.requests as f64),
                row_ns.min(duration_ns.saturating_sub(index * row_ns)).max(1) as f64,
            );
            [
                duration(index * row_ns),
                rate(requests * 1e9 / length_ns),
                bytes((sum(|one| one.bytes as f64) * 1e9 / length_ns) as u64),
                rate(busy_ns / length_ns),
                or_dash((requests > 0.0).then(|| duration((busy_ns / requests) as u64))),
            ]
        };
        let rows: Vec<_> = windows.chunks(joined).zip(0..).map(row).collect();
        let header = ["from", "IOPS", "per second", "depth", "latency"];
        table(out, &header, 1, if rows.len() > 1 { &rows } else { &[] })
    }

    fn cost(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let (Percentiles { p50, p99, max, .. }, cpu) = (self.lateness_ns, self.cpu);
        let [p50, p99, max] = [p50, p99, max].map(duration);
        writeln!(out, "  lateness     p50 {p50}, p99 {p99}, max {max}")?;
        let [user, system] = [cpu.user_ns, cpu.system_ns].map(|ns| percent(cpu.share(ns)));
        let switches = cpu.voluntary_switches + cpu.involuntary_switches;
        let (switches, forced) = (
            counted(switches, "context switch", "context switches"),
            count(cpu.involuntary_switches),
        );
        writeln!(
            out,
            "  CPU          {user} of a core user, {system} system; {switches}, {forced} forced"
        )
    }
}

fn latencies(out: &mut Formatter<'_>, sides: &[(&str, &Figures)]) -> fmt::Result {
    let mut rows = Vec::new();
    for op in sides.iter().take(1).flat_map(|(_, figures)| figures.ops.keys()) {
        for (index, (side, figures)) in sides.iter().enumerate() {
            let Some(figures) = figures.ops.get(op) else { continue };
            let Some(Latency { mean, percentiles }) = figures.latency_ns else { continue };
            let spread = percentiles.map(|all| [all.p50, all.p90, all.p99, all.p999, all.max]);
            let spread = spread.map_or([None; 5], |all| all.map(Some));
            let name = if index == 0 { (*op).to_owned() } else { format!("  {side}") };
            let mut row = vec![name, count(figures.count), duration(mean)];
            row.extend(spread.map(|ns| or_dash(ns.map(duration))));
            rows.push(row);
        }
    }
    table(out, &["latency", "requests", "mean", "p50", "p90", "p99", "p99.9", "max"], 1, &rows)
}

impl Display for Estimate {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        writeln!(
            out,
            "  response     {} on average, by the intervals' weights",
            duration(self.weighted_response_ns)
        )?;
        if let Some((weighted, whole)) =
            self.recorded_weighted_response_ns.zip(self.recorded_response_ns)
        {
            let [weighted, whole] = [weighted, whole].map(duration);
            writeln!(
                out,
                "  recorded     {weighted} by the same weights, and {whole} in the whole trace"
            )?;
        }
        let others = counted(self.unmeasured_requests, "request", "requests");
        let [saved, whole] = [self.saved_ns, self.trace_duration_ns].map(duration);
        let share = percent(self.saved_ns as f64 / self.trace_duration_ns.max(1) as f64);
        writeln!(
            out,
            "  saved        {share} of the time: {saved} of {whole}, with {others} to warm up and cool down"
        )
    }
}

fn list<'a>(
    out: &mut Formatter<'_>,
    title: &str,
    items: impl Iterator<Item = (&'a str, u64)>,
) -> fmt::Result {
    let mut title = Some(title);
    for (what, times) in items {
        writeln!(out, "  {:<11}  {} {what}", title.take().unwrap_or_default(), count(times))?;
    }
    title.map_or(Ok(()), |title| writeln!(out, "  {title:<11}  nothing"))
}

fn or_dash(figure: Option<String>) -> String {
    figure.unwrap_or_else(|| "-".to_owned())
}
