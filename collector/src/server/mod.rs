//! The collector as a gRPC server.

mod access;
mod hub;
mod ingest;
mod listener;
mod query;
mod session;

use std::{io, net::SocketAddr, num::NonZero, sync::Arc, time::Duration};

use iomold_rpc::{
    FAREWELL, MAX_MESSAGE_BYTES, PING_INTERVAL, PING_TIMEOUT, Status, explain,
    v1::{ingest_server::IngestServer, query_server::QueryServer},
};
use prometheus_client::registry::Registry;
use tokio::{net::TcpListener, sync::Semaphore};
use tokio_util::{sync::CancellationToken, task::TaskTracker};
use tonic::transport::{Certificate, Identity, ServerTlsConfig};
use tonic_health::ServingStatus;

pub use self::access::Access;
use self::{hub::Hub, ingest::IngestService, query::QueryService};
use crate::{Archive, Modelling, StoreError, metrics::ServerMetrics};

/// Bytes that an agent may send ahead of the collector's reading.
const WINDOW_BYTES: u32 = 512 << 10;
const CALLS_PER_CONNECTION: u32 = 128;
const MAX_QUERY_BYTES: usize = 1 << 20;
/// Calls that read the store at once. Others wait.
const MAX_READERS: usize = 4;
const MAX_SUBSCRIBERS: usize = 256;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

/// Who may connect, and what they may do.
#[derive(Default)]
#[non_exhaustive]
pub struct Security {
    /// The collector's certificate chain and key, in PEM.
    pub identity: Option<(String, String)>,
    /// The authority of clients' certificates, in PEM.
    pub client_authority: Option<String>,
    /// Rights by token and by certificate.
    pub access: Option<Access>,
    /// Allows listening beyond loopback without TLS or without authentication.
    pub is_insecure: bool,
}

impl std::fmt::Debug for Security {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.debug_struct("Security").finish_non_exhaustive()
    }
}

/// Why a collector does not run.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ServeError {
    /// Anyone on the network could read and write.
    #[error(
        "{0} is not on loopback, so it needs --tls-cert and --tls-key with --client-ca or --access; \
         or else --insecure"
    )]
    Exposed(SocketAddr),
    /// The address cannot be had.
    #[error("cannot listen on {0}")]
    Listen(SocketAddr, #[source] io::Error),
    /// A certificate or key is unusable.
    #[error("cannot set up TLS: {0}")]
    Tls(String),
    /// The store failed.
    #[error(transparent)]
    Store(#[from] StoreError),
    /// Anything else.
    #[error("the server failed: {0}")]
    Failed(String),
}

/// A collector that has its address and its store.
pub struct Server {
    listener: TcpListener,
    transport: tonic::transport::Server,
    max_connections: usize,
    shared: Arc<Shared>,
}

/// What all calls use.
#[derive(Debug)]
struct Shared {
    archive: Archive,
    modelling: Modelling,
    /// If absent, everyone may do everything.
    access: Option<Access>,
    hub: Hub,
    metrics: ServerMetrics,
    /// Modelling takes turns, one for each core, so that nothing else has to wait behind it.
    cores: Semaphore,
    agents: Arc<Semaphore>,
    readers: Semaphore,
    subscribers: Arc<Semaphore>,
    sessions: TaskTracker,
    is_stopping: CancellationToken,
}

impl Shared {
    fn refuse(&self, status: Status) -> Status {
        self.metrics.refusals.inc();
        status
    }
}

impl Security {
    /// Refuses to be open to a network unless that was asked for.
    pub fn check(&self, address: SocketAddr) -> Result<(), ServeError> {
        let is_guarded =
            self.identity.is_some() && (self.client_authority.is_some() || self.access.is_some());
        let is_allowed =
            is_guarded || self.is_insecure || address.ip().to_canonical().is_loopback();
        is_allowed.then_some(()).ok_or(ServeError::Exposed(address))
    }

    fn tls(&self) -> Result<Option<ServerTlsConfig>, ServeError> {
        let Some((certificate, key)) = &self.identity else {
            let problem = || {
                ServeError::Tls(
                    "client certificates need a certificate of the collector's".to_owned(),
                )
            };
            return self.client_authority.as_ref().map_or(Ok(None), |_| Err(problem()));
        };
        let tls = ServerTlsConfig::new()
            .identity(Identity::from_pem(certificate, key))
            .timeout(HANDSHAKE_TIMEOUT);
        Ok(Some(match &self.client_authority {
            // A token may stand in for a certificate.
            Some(authority) => {
                tls.client_ca_root(Certificate::from_pem(authority)).client_auth_optional(true)
            }
            None => tls,
        }))
    }
}

impl Server {
    /// Checks the settings and the store, and starts listening. It takes up to `max_agents` agents.
    pub async fn bind(
        address: SocketAddr,
        security: Security,
        max_agents: NonZero<u16>,
        archive: Archive,
        modelling: Modelling,
        registry: &mut Registry,
    ) -> Result<Self, ServeError> {
        security.check(address)?;
        let mut transport = tonic::transport::Server::builder()
            .http2_keepalive_interval(Some(PING_INTERVAL))
            .http2_keepalive_timeout(Some(PING_TIMEOUT))
            .initial_stream_window_size(WINDOW_BYTES)
            .max_concurrent_streams(CALLS_PER_CONNECTION);
        if let Some(tls) = security.tls()? {
            transport =
                transport.tls_config(tls).map_err(|error| ServeError::Tls(explain(&error)))?;
        }
        archive.store.check().await?;
        archive.register(registry);
        let listener =
            TcpListener::bind(address).await.map_err(|error| ServeError::Listen(address, error))?;
        let max_agents = usize::from(max_agents.get());
        let shared = Shared {
            archive,
            modelling,
            access: security
                .access
                .or_else(|| security.client_authority.map(|_| Access::default())),
            hub: Hub::new(),
            metrics: ServerMetrics::new(registry),
            cores: Semaphore::new(std::thread::available_parallelism().map_or(1, NonZero::get)),
            agents: Arc::new(Semaphore::new(max_agents)),
            readers: Semaphore::new(MAX_READERS),
            subscribers: Arc::new(Semaphore::new(MAX_SUBSCRIBERS)),
            sessions: TaskTracker::new(),
            is_stopping: CancellationToken::new(),
        };
        let max_connections = max_agents + 2 * MAX_SUBSCRIBERS;
        Ok(Self { listener, transport, max_connections, shared: Arc::new(shared) })
    }

    /// Where it listens.
    pub fn address(&self) -> io::Result<SocketAddr> {
        self.listener.local_addr()
    }

    /// Serves until `stop`, and then for up to [`FAREWELL`] while the open segments are stored.
    pub async fn serve(mut self, stop: impl Future<Output = ()>) -> Result<(), ServeError> {
        let shared = &self.shared;
        let (reporter, health) = tonic_health::server::health_reporter();
        reporter.set_serving::<IngestServer<IngestService>>().await;
        reporter.set_serving::<QueryServer<QueryService>>().await;
        let reflection = || {
            tonic_reflection::server::Builder::configure()
                .register_encoded_file_descriptor_set(iomold_rpc::DESCRIPTORS)
                .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
        };
        let failed = |error: &(dyn std::error::Error + 'static)| ServeError::Failed(explain(error));
        let ingest = IngestServer::new(IngestService(Arc::clone(shared)));
        let query = QueryServer::new(QueryService(Arc::clone(shared)));
        let router = (self.transport.add_service(health))
            .add_service(reflection().build_v1().map_err(|error| failed(&error))?)
            .add_service(reflection().build_v1alpha().map_err(|error| failed(&error))?)
            .add_service(ingest.max_decoding_message_size(MAX_MESSAGE_BYTES))
            .add_service(query.max_decoding_message_size(MAX_QUERY_BYTES));
        let connections =
            listener::accept(self.listener, self.max_connections, shared.metrics.refusals.clone());
        let farewell = async {
            stop.await;
            reporter.set_service_status("", ServingStatus::NotServing).await;
            shared.is_stopping.cancel();
            shared.sessions.close();
            if tokio::time::timeout(FAREWELL, shared.sessions.wait()).await.is_err() {
                tracing::warn!("some open segments are not stored; their agents will resend them");
            }
        };
        tokio::select! {
            served = router.serve_with_incoming(connections) => served.map_err(|error| failed(&error)),
            () = farewell => Ok(()),
            never = shared.archive.keep_up(None) => never,
        }
    }
}

impl std::fmt::Debug for Server {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.debug_struct("Server").field("listener", &self.listener).finish_non_exhaustive()
    }
}
