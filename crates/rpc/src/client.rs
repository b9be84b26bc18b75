//! Reaching a collector.

use std::{fmt, net::IpAddr, str::FromStr, time::Duration};

use tonic::{
    Request, Status,
    metadata::AsciiMetadataValue,
    service::{Interceptor, interceptor::InterceptedService},
    transport::{Certificate, Channel, ClientTlsConfig, Endpoint, Identity, Uri},
};

use crate::{PING_INTERVAL, PING_TIMEOUT, explain};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

/// A bearer token. It is never printed.
#[derive(Clone)]
pub struct Token(AsciiMetadataValue);

impl Token {
    /// The value of its `authorization` header.
    pub fn header(&self) -> &[u8] {
        self.0.as_bytes()
    }
}

impl FromStr for Token {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim();
        let is_valid =
            (16..=1024).contains(&text.len()) && text.bytes().all(|b| b.is_ascii_graphic());
        let header =
            format!("Bearer {text}").parse::<AsciiMetadataValue>().ok().filter(|_| is_valid);
        let mut header = header.ok_or("a token is 16 to 1,024 ASCII characters, without spaces")?;
        header.set_sensitive(true);
        Ok(Self(header))
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("Token(..)")
    }
}

/// How a client proves who it is, and whom it trusts.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct Credentials {
    /// Sent with every call.
    pub token: Option<Token>,
    /// In PEM. If absent, the system's authorities are trusted.
    pub authority: Option<String>,
    /// A certificate chain and its key, in PEM.
    pub identity: Option<(String, String)>,
    /// Allows plain HTTP beyond loopback.
    pub is_insecure: bool,
}

impl fmt::Debug for Credentials {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Credentials").finish_non_exhaustive()
    }
}

/// Why a collector cannot be used.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ClientError {
    /// It does not repeat the URL, which may hold a password.
    #[error("a collector's URL is http://HOST:PORT or https://HOST:PORT, with no user and no path")]
    BadUrl,
    /// Plain HTTP would leave this machine.
    #[error("{0} is neither on loopback nor encrypted; use https://, or allow it with --insecure")]
    Unencrypted(String),
    /// Certificates were given for plain HTTP.
    #[error("certificates are given, but {0} does not use TLS; write https://")]
    NeedsTls(String),
    /// A certificate or key is unusable.
    #[error("cannot set up TLS: {0}")]
    Tls(String),
    /// No connection was made.
    #[error("cannot reach {url}: {cause}")]
    Unreachable {
        /// The collector.
        url: String,
        /// What went wrong.
        cause: String,
    },
}

/// A collector's address, with the credentials for it.
#[derive(Clone)]
pub struct Client {
    url: String,
    endpoint: Endpoint,
    token: Option<Token>,
}

/// What the generated clients are made from.
pub type Connection = InterceptedService<Channel, Bearer>;

#[derive(Clone, Debug)]
pub struct Bearer(Option<Token>);

impl Interceptor for Bearer {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        if let Some(Token(header)) = &self.0 {
            request.metadata_mut().insert("authorization", header.clone());
        }
        Ok(request)
    }
}

impl Client {
    /// Checks all that can be checked without connecting.
    pub fn new(url: &str, credentials: &Credentials) -> Result<Self, ClientError> {
        let uri = url
            .parse::<Uri>()
            .ok()
            .filter(|uri| uri.path() == "/" && !url.contains(['@', '?', '#']));
        let uri = uri.ok_or(ClientError::BadUrl)?;
        let host = uri.host().unwrap_or_default().trim_matches(['[', ']']).to_owned();
        let is_local = host == "localhost" || host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback());
        let Credentials { token, authority, identity, is_insecure } = credentials;
        let endpoint = Endpoint::from(uri.clone())
            .connect_timeout(CONNECT_TIMEOUT)
            .http2_keep_alive_interval(PING_INTERVAL)
            .keep_alive_timeout(PING_TIMEOUT)
            .keep_alive_while_idle(true);
        let endpoint = match uri.scheme_str() {
            Some("https") => {
                let mut tls = ClientTlsConfig::new().domain_name(host).timeout(CONNECT_TIMEOUT);
                tls = match authority {
                    Some(authority) => tls.ca_certificate(Certificate::from_pem(authority)),
                    None => tls.with_native_roots(),
                };
                if let Some((certificate, key)) = identity {
                    tls = tls.identity(Identity::from_pem(certificate, key));
                }
                endpoint.tls_config(tls).map_err(|error| ClientError::Tls(explain(&error)))?
            }
            Some("http") if authority.is_some() || identity.is_some() => {
                return Err(ClientError::NeedsTls(url.to_owned()));
            }
            Some("http") if is_local || *is_insecure => endpoint,
            Some("http") => return Err(ClientError::Unencrypted(url.to_owned())),
            _ => return Err(ClientError::BadUrl),
        };
        Ok(Self { url: url.to_owned(), endpoint, token: token.clone() })
    }

    /// Makes a connection of its own.
    pub async fn connect(&self) -> Result<Connection, ClientError> {
        let unreachable = |error: tonic::transport::Error| {
            let cause =
                std::error::Error::source(&error).map_or_else(|| error.to_string(), explain);
            ClientError::Unreachable { url: self.url.clone(), cause }
        };
        let channel = self.endpoint.connect().await.map_err(unreachable)?;
        Ok(InterceptedService::new(channel, Bearer(self.token.clone())))
    }
}

impl fmt::Display for Client {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.url)
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_tuple("Client").field(&self.url).finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn plain_http_stays_on_loopback_and_a_url_holds_no_secret() {
        let check =
            |url| Client::new(url, &Credentials::default()).map(drop).map_err(|e| e.to_string());
        for url in ["http://127.0.0.1:1", "http://[::1]:1/", "http://localhost:1"] {
            assert_eq!(check(url), Ok(()));
        }
        assert!(check("http://192.0.2.1:1").unwrap_err().contains("--insecure"));
        for url in [
            "http://me:hunter2@localhost:1",
            "localhost:1",
            "ftp://localhost",
            "http://localhost/a",
        ] {
            assert_eq!(check(url), Err(ClientError::BadUrl.to_string()));
        }
    }
}
