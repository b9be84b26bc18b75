//! The name under which a host's data is stored.

use std::{fmt, str::FromStr};

/// Safe as one part of a path, a URL or a log line.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct HostName(String);

impl HostName {
    /// The name.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for HostName {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        let is_valid = name.len() <= 128
            && name.starts_with(|first: char| first.is_ascii_alphanumeric())
            && name.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c));
        is_valid.then(|| Self(name.to_owned())).ok_or_else(|| {
            let name: String = name.chars().take(130).collect();
            format!(
                "{name:?} is no host name; one has up to 128 letters, digits, dots, hyphens and \
                 underscores, and starts with a letter or digit"
            )
        })
    }
}

impl fmt::Display for HostName {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_plain_names_pass() {
        assert!("db-1.example_org".parse::<HostName>().is_ok());
        for name in ["", "..", ".a", "a/b", "a%2Fb", "a=b", "a b", "a\n", "é", &"a".repeat(129)] {
            assert!(name.parse::<HostName>().is_err(), "{name:?}");
        }
    }
}
