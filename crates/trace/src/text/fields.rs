//! Cuts a line into fields.

use std::{borrow::Cow, ops::Range};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Separator {
    Byte(u8),
    /// Any run of spaces and tabs.
    Blanks,
}

impl Separator {
    pub(crate) const ALL: [Self; 5] =
        [Self::Byte(b','), Self::Byte(b';'), Self::Byte(b'\t'), Self::Byte(b'|'), Self::Blanks];

    #[inline]
    fn matches(self, byte: u8) -> bool {
        match self {
            Self::Byte(separator) => byte == separator,
            Self::Blanks => byte == b' ' || byte == b'\t',
        }
    }
}

/// Where a line's fields are, without their quotes or the blanks around them. It is reused from
/// line to line.
#[derive(Clone, Debug, Default)]
pub(crate) struct Fields(Vec<Range<usize>>);

impl Fields {
    #[inline]
    pub(crate) fn split(&mut self, line: &[u8], separator: Separator) -> Result<(), String> {
        self.0.clear();
        let is_padding =
            |byte: u8| matches!(byte, b' ' | b'\t') && separator != Separator::Byte(byte);
        let skip = |from: usize, skipped: &dyn Fn(u8) -> bool| {
            from + line[from..].iter().take_while(|byte| skipped(**byte)).count()
        };
        let mut at = 0;
        loop {
            while line.get(at).is_some_and(|byte| is_padding(*byte)) {
                at += 1;
            }
            if line.get(at) == Some(&b'"') {
                let end = closing_quote(line, at + 1)
                    .ok_or("a quoted field is not closed on its line")?;
                self.0.push(at + 1..end);
                at = if separator == Separator::Blanks {
                    end + 1
                } else {
                    skip(end + 1, &is_padding)
                };
                if line.get(at).is_some_and(|byte| !separator.matches(*byte)) {
                    return Err("text follows a closing quote".to_owned());
                }
            } else if at < line.len() || separator != Separator::Blanks {
                let start = at;
                let mut rest = line[start..].iter();
                let length = match separator {
                    Separator::Byte(separator) => rest.position(|byte| *byte == separator),
                    Separator::Blanks => rest.position(|byte| separator.matches(*byte)),
                };
                at = length.map_or(line.len(), |length| start + length);
                self.0.push(start..start + line[start..at].trim_ascii_end().len());
            }
            if at == line.len() {
                return Ok(());
            }
            at += 1;
        }
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    /// The number of fields, without empty ones at the end.
    #[inline]
    pub(crate) fn filled(&self) -> usize {
        self.0.iter().rposition(|field| !field.is_empty()).map_or(0, |last| last + 1)
    }

    /// A field, which is empty past the line's end. Quotes within it are still doubled.
    #[inline]
    pub(crate) fn get<'a>(&self, line: &'a [u8], index: usize) -> &'a [u8] {
        self.0.get(index).map_or(&[], |range| &line[range.clone()])
    }

    /// A field that may hold any text.
    #[inline]
    pub(crate) fn text<'a>(&self, line: &'a [u8], index: usize) -> Cow<'a, [u8]> {
        let field = self.get(line, index);
        if !field.contains(&b'"') {
            return field.into();
        }
        let mut text = field.to_vec();
        let mut is_second = false;
        text.retain(|byte| {
            let is_dropped = *byte == b'"' && is_second;
            is_second = *byte == b'"' && !is_second;
            !is_dropped
        });
        text.into()
    }

    /// Makes one field of `extra + 1`, for a name with spaces among fields that spaces separate.
    pub(crate) fn join(&mut self, first: usize, extra: usize) {
        self.0[first].end = self.0[first + extra].end;
        self.0.drain(first + 1..=first + extra);
    }
}

fn closing_quote(line: &[u8], mut at: usize) -> Option<usize> {
    loop {
        at += memchr::memchr(b'"', &line[at..])?;
        if line.get(at + 1) != Some(&b'"') {
            return Some(at);
        }
        at += 2;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn split(line: &str, separator: Separator) -> Result<Vec<String>, String> {
        let mut fields = Fields::default();
        fields.split(line.as_bytes(), separator)?;
        Ok((0..fields.len())
            .map(|i| String::from_utf8_lossy(&fields.text(line.as_bytes(), i)).into_owned())
            .collect())
    }

    #[test]
    fn quotes_padding_and_empty_fields() {
        assert_eq!(
            split(r#"a , "b,""c"""" " ,,"#, Separator::Byte(b',')).unwrap(),
            ["a", r#"b,"c"" "#, "", ""]
        );
        assert_eq!(split("\ta\t\t b", Separator::Byte(b'\t')).unwrap(), ["", "a", "", "b"]);
        assert_eq!(split(" a \t\"b c\" d\t\t", Separator::Blanks).unwrap(), ["a", "b c", "d"]);
        assert!(split(r#"a,"b"#, Separator::Byte(b',')).is_err());
        assert!(split(r#""a"b,c"#, Separator::Byte(b',')).is_err());
    }
}
