//! Names in iomold's own tables: any bytes go in, come back, and stay text in between.

use std::borrow::Cow;

/// What starts a formula in a spreadsheet; and the apostrophe, which is how that is prevented.
const FORMULA_STARTS: &[u8] = b"=+-@'";

/// Appends `name` as UTF-8, with `\xNN` for each byte that is not, or that `is_special` picks.
pub(crate) fn escape(name: &[u8], is_special: impl Fn(char, bool) -> bool, out: &mut Vec<u8>) {
    let hex = |out: &mut Vec<u8>, byte: &u8| out.extend(format!("\\x{byte:02x}").bytes());
    let mut at = 0;
    for chunk in name.utf8_chunks() {
        for character in chunk.valid().chars() {
            let bytes = &name[at..at + character.len_utf8()];
            let is_at_edge = at == 0 || at + bytes.len() == name.len();
            if name[at..].starts_with(b"\\x") || is_special(character, is_at_edge) {
                for byte in bytes {
                    hex(out, byte);
                }
            } else {
                out.extend_from_slice(bytes);
            }
            at += bytes.len();
        }
        for byte in chunk.invalid() {
            hex(out, byte);
        }
        at += chunk.invalid().len();
    }
}

pub(crate) fn unescape(text: &[u8]) -> Cow<'_, [u8]> {
    if !text.contains(&b'\\') {
        return text.into();
    }
    let (mut name, mut rest) = (Vec::new(), text);
    while let Some((&first, after)) = rest.split_first() {
        let escaped = rest.strip_prefix(b"\\x").and_then(|digits| hexadecimal(digits.get(..2)?));
        name.push(escaped.map_or(first, |byte| byte as u8));
        rest = if escaped.is_some() { &rest[4..] } else { after };
    }
    name.into()
}

/// Appends `name` as a CSV cell. Semicolons and tabs are escaped because some spreadsheets split
/// on them, which would start a new cell in the middle of the name.
pub(crate) fn to_cell(name: &[u8], out: &mut Vec<u8>) {
    let mut text = Vec::new();
    text.extend(name.first().filter(|first| FORMULA_STARTS.contains(first)).map(|_| b'\''));
    escape(
        name,
        |c, is_at_edge| c.is_control() || matches!(c, ';' | '|') || c.is_whitespace() && is_at_edge,
        &mut text,
    );
    if text.contains(&b',') || text.contains(&b'"') {
        out.push(b'"');
        out.extend(
            text.iter().flat_map(|byte| std::iter::repeat_n(*byte, 1 + usize::from(*byte == b'"'))),
        );
        out.push(b'"');
    } else {
        out.append(&mut text);
    }
}

/// The name in a cell whose quotes have been taken off.
#[inline]
pub(crate) fn from_cell(text: &[u8]) -> Cow<'_, [u8]> {
    match text {
        [b'\'', first, ..] if FORMULA_STARTS.contains(first) => unescape(&text[1..]),
        _ => unescape(text),
    }
}

/// One to sixteen hexadecimal digits.
#[inline]
pub(crate) fn hexadecimal(digits: &[u8]) -> Option<u64> {
    let value = digits
        .iter()
        .try_fold(0, |value, byte| Some(value << 4 | u64::from(char::from(*byte).to_digit(16)?)));
    value.filter(|_| (1..=16).contains(&digits.len()))
}
