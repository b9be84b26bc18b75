//! Who may read, and who may write as which host.

use std::{
    collections::{HashMap, HashSet},
    str::FromStr,
};

use iomold_rpc::{HostName, Status, Token};
use serde::Deserialize;
use sha2::{Digest, Sha256};
use toml::Spanned;
use tonic::Request;

/// The rights that an access file grants. A client's certificate may besides write as each of its
/// DNS names.
#[derive(Debug, Default)]
pub struct Access {
    /// By digest, so that the time of a look-up says nothing of a token.
    tokens: HashMap<[u8; 32], Rights>,
    certificates: HashMap<String, Rights>,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Rights {
    is_unlimited: bool,
    reads: bool,
    writes: HashSet<HostName>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    #[serde(default)]
    grant: Vec<Spanned<Grant>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Grant {
    token: Option<String>,
    certificate: Option<String>,
    #[serde(default)]
    read: bool,
    write: Option<String>,
}

impl FromStr for Access {
    type Err = String;

    /// No error quotes the text, since any part of it may be a token.
    fn from_str(text: &str) -> Result<Self, String> {
        const FORM: &str =
            "each [[grant]] has a token or a certificate, and read = true or write = \"HOST\"";

        let at = |offset: usize, problem: &str| {
            let line = 1 + text.bytes().take(offset).filter(|byte| *byte == b'\n').count();
            format!("line {line}: {problem}")
        };
        let file: File = toml::from_str(text).map_err(|error| {
            at(
                error.span().map_or(0, |span| span.start),
                &format!("this is not understood; in TOML, {FORM}"),
            )
        })?;
        let mut access = Self::default();
        for grant in file.grant {
            let (offset, Grant { token, certificate, read, write }) =
                (grant.span().start, grant.into_inner());
            let rights = match (token, certificate) {
                _ if !read && write.is_none() => return Err(at(offset, FORM)),
                (Some(token), None) => {
                    let token: Token = token.parse().map_err(|problem| at(offset, problem))?;
                    access.tokens.entry(Sha256::digest(token.header()).into()).or_default()
                }
                (None, Some(name)) => {
                    access.certificates.entry(name.to_ascii_lowercase()).or_default()
                }
                _ => return Err(at(offset, FORM)),
            };
            rights.reads |= read;
            let host = write.map(|host| host.parse::<HostName>()).transpose();
            rights.writes.extend(host.map_err(|_| at(offset, "`write` must be one host's name"))?);
        }
        Ok(access)
    }
}

impl Rights {
    /// Those of whoever made `request`. With no `access`, everyone has all.
    pub(super) fn of<T>(request: &Request<T>, access: Option<&Access>) -> Result<Self, Status> {
        let Some(access) = access else {
            return Ok(Self { is_unlimited: true, ..Self::default() });
        };
        let (header, chain) = (request.metadata().get("authorization"), request.peer_certs());
        let leaf = chain.as_ref().and_then(|chain| chain.first());
        if header.is_none() && leaf.is_none() {
            return Err(Status::unauthenticated(
                "this collector needs a token or a client certificate",
            ));
        }
        let mut rights = Self::default();
        if let Some(header) = header {
            let granted = access.tokens.get(&<[u8; 32]>::from(Sha256::digest(header.as_bytes())));
            rights.add(
                granted.ok_or_else(|| Status::unauthenticated("the token is not known here"))?,
            );
        }
        // The handshake has checked it against the authority.
        let leaf = leaf.and_then(|leaf| webpki::EndEntityCert::try_from(leaf).ok());
        for name in leaf.iter().flat_map(|leaf| leaf.valid_dns_names()) {
            rights.writes.extend(name.parse::<HostName>());
            if let Some(more) = access.certificates.get(&name.to_ascii_lowercase()) {
                rights.add(more);
            }
        }
        Ok(rights)
    }

    pub(super) fn check_read(&self) -> Result<(), Status> {
        let refusal = || Status::permission_denied("these credentials may not read");
        (self.is_unlimited || self.reads).then_some(()).ok_or_else(refusal)
    }

    pub(super) fn check_write(&self, host: &HostName) -> Result<(), Status> {
        let refusal =
            || Status::permission_denied(format!("these credentials may not write as {host}"));
        (self.is_unlimited || self.writes.contains(host)).then_some(()).ok_or_else(refusal)
    }

    fn add(&mut self, other: &Self) {
        self.reads |= other.reads;
        self.writes.extend(other.writes.iter().cloned());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mistake_is_placed_and_never_quoted() {
        let mistakes = [
            ("[[grant]]\ntoken = hunter2hunter2hunter2\nread = true", 2),
            ("[[grant]]\nread = 'hunter2hunter2hunter2'", 2),
            ("\n[[grant]]\ntoken = 'hunter2'\nread = true", 2),
            ("[[grant]]\ntoken = 'hunter2hunter2hunter2'", 1),
            ("[[grant]]\nhunter2hunter2hunter2 = 'db1'", 2),
            ("[[grant]]\ncertificate = 'a'\nwrite = 'hunter2/'", 1),
        ];
        for (text, line) in mistakes {
            let error = text.parse::<Access>().unwrap_err();
            assert!(
                error.starts_with(&format!("line {line}:")) && !error.contains("hunter2"),
                "{error}"
            );
        }
    }
}
