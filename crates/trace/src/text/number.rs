//! Exact decimal numbers. Floats would lose the nanoseconds of a date.

/// Why a field is not a usable number.
type Problem = &'static str;

const NOT_A_NUMBER: Problem = "is not a number";

/// How a column's numbers are to be taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Unit {
    /// Nanoseconds or bytes in one.
    pub(crate) size: u64,
    /// Whether fractions of it are to be expected.
    pub(crate) is_divisible: bool,
}

impl Unit {
    pub(crate) const ONE: Self = Self::whole(1);
    pub(crate) const SECTOR: Self = Self::whole(512);
    pub(crate) const MICROSECOND: Self = Self::divisible(1000);
    pub(crate) const SECOND: Self = Self::divisible(1_000_000_000);

    pub(crate) const fn whole(size: u64) -> Self {
        Self { size, is_divisible: false }
    }

    pub(crate) const fn divisible(size: u64) -> Self {
        Self { size, is_divisible: true }
    }
}

/// Digits and nothing else.
#[inline]
pub(crate) fn plain(text: &[u8]) -> Option<u64> {
    let (mut value, mut is_valid) = (0_u64, (1..=19).contains(&text.len()));
    let (eights, rest) = text.as_chunks::<8>();
    for eight in eights {
        // All eight digits at once: each step joins neighbouring lanes into one twice as wide.
        const LANES: u64 = 0x0101_0101_0101_0101;
        let digits = u64::from_le_bytes(*eight) ^ (0x30 * LANES);
        is_valid &= (digits | digits.wrapping_add(6 * LANES)) & (0xf0 * LANES) == 0;
        let pairs = digits.wrapping_mul(10).wrapping_add(digits >> 8) & 0x00ff_00ff_00ff_00ff;
        let fours = pairs.wrapping_mul(100).wrapping_add(pairs >> 16) & 0x0000_ffff_0000_ffff;
        let all = fours.wrapping_mul(10_000).wrapping_add(fours >> 32) & 0xffff_ffff;
        value = value.wrapping_mul(100_000_000).wrapping_add(all);
    }
    for byte in rest {
        let digit = byte.wrapping_sub(b'0');
        is_valid &= digit < 10;
        value = value.wrapping_mul(10).wrapping_add(digit.into());
    }
    is_valid.then_some(value)
}

/// The number in `text` times `unit`, rounded to a whole one.
#[inline]
pub(crate) fn scaled(text: &[u8], unit: Unit) -> Result<u128, Problem> {
    plain(text).map_or_else(
        || spelled_otherwise(text, unit),
        |value| Ok(u128::from(value) * u128::from(unit.size)),
    )
}

fn spelled_otherwise(text: &[u8], unit: Unit) -> Result<u128, Problem> {
    if !text.is_ascii() {
        let spaced = String::from_utf8_lossy(text).replace(['\u{a0}', '\u{202f}'], " ");
        return if spaced.is_ascii() { scaled(spaced.as_bytes(), unit) } else { Err(NOT_A_NUMBER) };
    }
    let text = match text {
        [] => return Err("is empty"),
        [b'-', rest @ ..] if unsigned(rest, unit).is_ok() => return Err("is negative"),
        [b'+', rest @ ..] => rest,
        _ => text,
    };
    unsigned(text, unit)
}

fn unsigned(text: &[u8], unit: Unit) -> Result<u128, Problem> {
    let (text, exponent) = match text.iter().position(|byte| byte.eq_ignore_ascii_case(&b'e')) {
        Some(at) => {
            let exponent = str::from_utf8(&text[at + 1..])
                .ok()
                .and_then(|exponent| exponent.parse::<i8>().ok());
            (&text[..at], Some(i32::from(exponent.ok_or(NOT_A_NUMBER)?)))
        }
        None => (text, None),
    };
    let (whole, fraction) = split_at_point(text, unit, exponent.is_some())?;
    // Digits this far down are below any unit's rounding.
    let kept = fraction.len().min(18);
    if !fraction.iter().all(u8::is_ascii_digit) {
        return Err(NOT_A_NUMBER);
    }
    let mut digits = whole.iter().filter(|byte| byte.is_ascii_digit()).chain(&fraction[..kept]);
    let digits = digits
        .try_fold(0_u128, |value, byte| value.checked_mul(10)?.checked_add((byte - b'0').into()));
    let digits = digits.ok_or("is too large")?;

    let value = digits.checked_mul(unit.size.into()).ok_or("is too large")?;
    let places = i32::from(kept as u8) - exponent.unwrap_or(0);
    let Ok(places) = u32::try_from(places) else {
        return Err(
            "has lost its last digits to scientific notation; export it again as a plain number",
        );
    };
    let divisor = 10_u128.checked_pow(places).unwrap_or(u128::MAX);
    // Times may be rounded, but sizes, whose units are powers of two, may not.
    let is_part_of_a_byte = unit.size.is_power_of_two() && !value.is_multiple_of(divisor);
    if !unit.is_divisible && !digits.is_multiple_of(divisor) || is_part_of_a_byte {
        return Err("is not a whole number");
    }
    Ok(value / divisor + u128::from(value % divisor >= divisor.div_ceil(2)))
}

/// The whole part, whose thousands may be grouped, and the fraction after a point or a comma.
fn split_at_point(text: &[u8], unit: Unit, has_exponent: bool) -> Result<(&[u8], &[u8]), Problem> {
    let is_mark = |byte: &u8| matches!(byte, b'.' | b',');
    let is_grouped = |whole: &[u8]| {
        let Some(mark) = whole.iter().find(|byte| !byte.is_ascii_digit()) else { return true };
        let mut groups = whole.split(|byte| byte == mark);
        b".,' _".contains(mark)
            && groups.next().is_some_and(|first| first.len() <= 3 && plain(first) > Some(0))
            && groups.all(|group| group.len() == 3 && plain(group).is_some())
    };
    if text.len() > 64 || !text.iter().any(u8::is_ascii_digit) {
        return Err(NOT_A_NUMBER);
    }
    let point = text.iter().rposition(is_mark).filter(|at| !text[..*at].contains(&text[*at]));
    let (whole, fraction) = point.map_or((text, &[][..]), |at| (&text[..at], &text[at + 1..]));
    match point {
        // A lone mark before three digits may group thousands or start a fraction.
        Some(at)
            if is_grouped(text) && !has_exponent && (text[at] == b',' || !unit.is_divisible) =>
        {
            if unit.is_divisible || fraction == b"000" && text[at] == b'.' {
                Err(
                    "may be a fraction or may have its thousands grouped; write it without grouping, with a point",
                )
            } else {
                Ok((text, &[]))
            }
        }
        // The smaller numbers of the same column would have been taken for fractions.
        _ if unit.is_divisible && whole.contains(&b'.') && is_grouped(whole) => {
            Err("has its thousands grouped with points; write it without grouping")
        }
        _ if is_grouped(whole) => Ok((whole, fraction)),
        _ => Err(NOT_A_NUMBER),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_are_exact_however_they_are_written() {
        let seconds = |text: &str| scaled(text.as_bytes(), Unit::SECOND);
        assert_eq!(seconds("1455832800.123456789"), Ok(1_455_832_800_123_456_789));
        assert_eq!(
            ["0,026214", "+.026214", "2.6214e-2", "0.02621399999999999999999"].map(seconds),
            [Ok(26_214_000); 4]
        );
        assert_eq!(["1,234.5", "1 234,5", "1 234.500"].map(seconds), [Ok(1_234_500_000_000); 3]);
        assert_eq!(seconds("1.234"), Ok(1_234_000_000));

        let bytes = |text: &str| scaled(text.as_bytes(), Unit::ONE);
        assert_eq!(
            ["4096", "4096.0", "4,096", "4.096", "4'096", "4\u{a0}096", "4.096e3"].map(bytes),
            [Ok(4096); 7]
        );
        assert_eq!(bytes("18446744073709551616"), Ok(1 << 64));
    }

    #[test]
    fn plain_digits_agree_with_the_standard_parser_whatever_byte_intrudes() {
        for length in 1..=19 {
            for (at, byte) in (0..length).flat_map(|at| (0..=255).map(move |byte| (at, byte))) {
                let mut text = b"9876543210123456789"[..length].to_vec();
                text[at] = byte;
                let expected =
                    byte.is_ascii_digit().then(|| str::from_utf8(&text).unwrap().parse().unwrap());
                assert_eq!(plain(&text), expected, "{text:?}");
            }
        }
    }

    #[test]
    fn what_would_be_a_guess_is_refused() {
        let problem = |text: &str, unit: Unit| scaled(text.as_bytes(), unit).unwrap_err();
        assert!(problem("1.28166E+17", Unit::ONE).contains("scientific"));
        assert!(problem("1,234", Unit::SECOND).contains("may be a fraction"));
        assert!(problem("512.000", Unit::ONE).contains("may be a fraction"));
        assert!(problem("1.000.001", Unit::SECOND).contains("grouped with points"));
        assert_eq!(problem("1.024", Unit::divisible(1024)), "is not a whole number");
        assert_eq!(problem("40.5", Unit::ONE), "is not a whole number");
        assert_eq!(problem("-4", Unit::ONE), "is negative");
        for text in ["4k", "1.2.3", "12,34,567", ".", "1e", "--1", "0x10", "1.5x"] {
            assert_eq!(problem(text, Unit::SECOND), NOT_A_NUMBER, "{text}");
        }
    }
}
