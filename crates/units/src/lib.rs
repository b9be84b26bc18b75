//! Numbers and names as people read them.

mod table;

pub use table::table;

/// `1,234,567`.
pub fn count(value: u64) -> String {
    let digits = value.to_string();
    let groups = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy);
    groups.collect::<Vec<_>>().join(",")
}

/// `1 phase`, `2 phases`.
pub fn counted(value: u64, one: &str, many: &str) -> String {
    format!("{} {}", count(value), if value == 1 { one } else { many })
}

/// Whole numbers from 100 up, and up to three digits below.
pub fn rate(value: f64) -> String {
    if value >= 99.95 { count(value.round() as u64) } else { three_digits(value) }
}

/// `512 B`, `4 KiB`, `1.25 GiB`.
pub fn bytes(value: u64) -> String {
    let names = ["KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
    scaled(value, "B", names.map(|name| (1024.0, name)))
}

/// `850 ns`, `12.5 ms`, `3 min`.
pub fn duration(nanoseconds: u64) -> String {
    let steps = [(1e3, "µs"), (1e3, "ms"), (1e3, "s"), (60.0, "min"), (60.0, "h"), (24.0, "d")];
    scaled(nanoseconds, if nanoseconds == 0 { "s" } else { "ns" }, steps)
}

/// A time since the start, as `26:03:10`.
pub fn elapsed(nanoseconds: u64) -> String {
    let seconds = nanoseconds / 1_000_000_000;
    format!("{}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60)
}

/// `62%`. It says `0%` or `100%` only when that is exact.
pub fn percent(share: f64) -> String {
    match share * 100.0 {
        p if p > 0.0 && p < 0.05 => "<0.1%".to_owned(),
        p if (99.95..100.0).contains(&p) => ">99.9%".to_owned(),
        p if (0.05..1.0).contains(&p) || (99.0..99.95).contains(&p) => format!("{p:.1}%"),
        p => format!("{p:.0}%"),
    }
}

/// A name from a recording, made unable to move the cursor or send the terminal commands.
pub fn printable(name: &str) -> String {
    let is_unsafe =
        |c: char| c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    name.chars()
        .map(|c| if is_unsafe(c) { c.escape_default().to_string() } else { c.to_string() })
        .collect()
}

fn scaled(value: u64, unit: &str, steps: [(f64, &str); 6]) -> String {
    let (mut value, mut unit) = (value as f64, unit);
    for (factor, next) in steps {
        if value.round() < factor {
            break;
        }
        (value, unit) = (value / factor, next);
    }
    format!("{} {unit}", three_digits(value))
}

fn three_digits(value: f64) -> String {
    let decimals =
        if value > 0.0 { (2.0 - value.log10().floor()).clamp(0.0, 6.0) as usize } else { 0 };
    let text = format!("{value:.decimals$}");
    if decimals == 0 { text } else { text.trim_end_matches('0').trim_end_matches('.').to_owned() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_read_well() {
        assert_eq!([0, 93_790_000_000_000].map(elapsed), ["0:00:00", "26:03:10"]);
        assert_eq!([0, 999, 1_234_567].map(count), ["0", "999", "1,234,567"]);
        assert_eq!(
            [0, 1000, 4096, 1536, 100 << 20].map(bytes),
            ["0 B", "1000 B", "4 KiB", "1.5 KiB", "100 MiB"]
        );
        assert_eq!(
            [850, 12_540_000, 999_999, 90_000_000_000].map(duration),
            ["850 ns", "12.5 ms", "1 ms", "1.5 min"]
        );
        assert_eq!([0.0, 0.001_234, 10.0, 12_345.6].map(rate), ["0", "0.00123", "10", "12,346"]);
        assert_eq!(
            [0.0, 1e-9, 0.004, 0.62, 0.9999, 1.0].map(percent),
            ["0%", "<0.1%", "0.4%", "62%", ">99.9%", "100%"]
        );
    }

    #[test]
    fn names_cannot_command_the_terminal() {
        assert_eq!(printable("a\x1b[2J\né"), "a\\u{1b}[2J\\né");
    }
}
