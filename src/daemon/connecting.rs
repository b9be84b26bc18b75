//! The flags for reaching a collector.

use std::path::PathBuf;

use anyhow::{Context, Result, anyhow};
use iomold_rpc::{Client, Credentials, Status, explain};
use iomold_units::printable;

use super::{read_pem, read_text};

#[derive(clap::Args)]
#[command(next_help_heading = "Connecting to a collector")]
pub(crate) struct ConnectionArguments {
    /// A file that holds a token [default: the variable IOMOLD_TOKEN, if set]
    #[arg(long, value_name = "FILE")]
    #[expect(clippy::doc_markdown, reason = "it is help text")]
    token_file: Option<PathBuf>,

    /// The authority that signed the collector's certificate [default: the system's]
    #[arg(long, value_name = "PEM")]
    tls_ca: Option<PathBuf>,

    /// A client certificate
    #[arg(long, value_name = "PEM", requires = "tls_key")]
    tls_cert: Option<PathBuf>,

    /// Its private key
    #[arg(long, value_name = "PEM", requires = "tls_cert")]
    tls_key: Option<PathBuf>,

    /// Allow http:// to an address that is not on loopback
    #[arg(long)]
    insecure: bool,
}

impl ConnectionArguments {
    pub(crate) fn client(&self, url: &str) -> Result<Client> {
        let token = match &self.token_file {
            Some(path) => Some((read_text(path)?, path.display().to_string())),
            None => std::env::var("IOMOLD_TOKEN")
                .ok()
                .filter(|token| !token.is_empty())
                .zip(Some("IOMOLD_TOKEN".to_owned())),
        };
        let parse = |(text, source): (String, String)| {
            text.parse()
                .map_err(|problem: &str| anyhow!("{problem}"))
                .with_context(|| format!("{source} is unusable"))
        };
        let mut credentials = Credentials::default();
        credentials.token = token.map(parse).transpose()?;
        credentials.authority = self.tls_ca.as_deref().map(read_pem).transpose()?;
        if let Some((certificate, key)) = self.tls_cert.as_ref().zip(self.tls_key.as_ref()) {
            credentials.identity = Some((read_pem(certificate)?, read_pem(key)?));
        }
        credentials.is_insecure = self.insecure;
        Ok(Client::new(url, &credentials)?)
    }
}

pub(crate) fn refusal(collector: &Client, status: &Status) -> anyhow::Error {
    anyhow!("{collector}: {}", printable(&explain(status)))
}
