//! The service that agents send to.

use std::{sync::Arc, time::Duration};

use iomold_rpc::{
    HostName, Status, explain,
    v1::{Acknowledgement, SendRequest, ingest_server::Ingest, send_request::Content},
};
use tokio::{
    sync::watch,
    time::{sleep, timeout},
};
use tokio_stream::{StreamExt, wrappers::WatchStream};
use tonic::{Request, Response, Streaming, codegen::BoxStream};

use super::{
    Shared,
    access::Rights,
    session::{Sealed, Session},
};
use crate::store::ObjectKind;

const HELLO_TIMEOUT: Duration = Duration::from_secs(10);
/// After this long the agent is sent away, so that it can try a collector whose store works.
const STORE_PATIENCE: Duration = Duration::from_mins(1);
const RETRY_INTERVAL: Duration = Duration::from_secs(1);

pub(super) struct IngestService(pub(super) Arc<Shared>);

/// Only the latest reply matters, so an agent that does not read them holds nothing up.
type Replies = watch::Sender<Option<Result<Acknowledgement, Status>>>;

#[tonic::async_trait]
impl Ingest for IngestService {
    type SendStream = BoxStream<Acknowledgement>;

    async fn send(
        &self,
        request: Request<Streaming<SendRequest>>,
    ) -> Result<Response<Self::SendStream>, Status> {
        let shared = &self.0;
        let rights =
            Rights::of(&request, shared.access.as_ref()).map_err(|status| shared.refuse(status))?;
        let slot = Arc::clone(&shared.agents).try_acquire_owned();
        let slot = slot.map_err(|_| {
            shared.refuse(Status::resource_exhausted("this collector has reached its --max-agents"))
        })?;
        let mut requests = request.into_inner();
        let (host, run) =
            greet(&mut requests, &rights).await.map_err(|status| shared.refuse(status))?;

        tracing::debug!("{host} is connected");
        let (replies, sending) = watch::channel(None);
        let mut link = Link {
            session: Some(Session::new(Arc::clone(shared), host, run)),
            shared: Arc::clone(shared),
            replies,
        };
        shared.sessions.spawn(async move {
            link.run(requests).await;
            drop(slot);
        });
        Ok(Response::new(Box::pin(WatchStream::new(sending).filter_map(|reply| reply))))
    }
}

async fn greet(
    requests: &mut Streaming<SendRequest>,
    rights: &Rights,
) -> Result<(HostName, u64), Status> {
    let first = timeout(HELLO_TIMEOUT, requests.message()).await.unwrap_or(Ok(None))?;
    let Some(Content::Hello(hello)) = first.and_then(|request| request.content) else {
        return Err(Status::invalid_argument("the first message must be a hello"));
    };
    let host = hello.host.parse().map_err(Status::invalid_argument)?;
    rights.check_write(&host).map(|()| (host, hello.run))
}

struct Link {
    shared: Arc<Shared>,
    /// Away while it is being worked on.
    session: Option<Session>,
    replies: Replies,
}

impl Link {
    async fn run(&mut self, requests: Streaming<SendRequest>) {
        let host =
            self.session.as_ref().map(|session| session.host.to_string()).unwrap_or_default();
        let received = self.receive(requests).await;
        // The agent may be dead. If it is not, the whole segment will take this part's place.
        let kept = self.work(|session| session.seal(ObjectKind::Part)).await;
        if let Err(status) = received.and(kept) {
            if !self.shared.is_stopping.is_cancelled() {
                tracing::warn!("{host} is cut off: {}", explain(&status).escape_debug());
            }
            self.replies.send_replace(Some(Err(status)));
        }
    }

    async fn receive(&mut self, mut requests: Streaming<SendRequest>) -> Result<(), Status> {
        loop {
            let request = tokio::select! {
                biased;
                () = self.shared.is_stopping.cancelled() => return Err(Status::unavailable("the collector is stopping")),
                request = requests.message() => request?,
            };
            let batch = match request.map(|request| request.content) {
                None => return Ok(()),
                Some(Some(Content::Batch(batch))) => batch,
                Some(_) => return Err(Status::invalid_argument("only batches may follow a hello")),
            };
            // A spool may hold only the start of a segment.
            if batch.starts.is_some() && self.session.as_ref().is_some_and(Session::is_open) {
                self.work(|session| session.seal(ObjectKind::Part)).await?;
            }
            self.work(move |session| session.apply(&batch)).await?;
        }
    }

    /// Runs `step` when a core is free, and stores and acknowledges what it seals.
    async fn work(
        &mut self,
        step: impl FnOnce(&mut Session) -> Result<Option<Sealed>, Status> + Send + 'static,
    ) -> Result<(), Status> {
        let Some(mut session) = self.session.take() else { return Ok(()) };
        let turn = self.shared.cores.acquire().await;
        let (sealed, session) = crate::compute(move || (step(&mut session), session)).await;
        drop(turn);
        self.session = Some(session);
        let Some((segment, may_have_rival)) = sealed? else { return Ok(()) };

        let (archive, mut failure) = (&self.shared.archive, None);
        let store = async {
            while let Err(error) = archive.put(&segment, may_have_rival).await {
                if failure.replace(error.to_string()).is_none() {
                    tracing::warn!("{error}; trying again");
                }
                sleep(RETRY_INTERVAL).await;
            }
        };
        if timeout(STORE_PATIENCE, store).await.is_err() {
            // What the store said is for this log, and not for agents.
            return Err(Status::unavailable("the collector's store is failing"));
        }
        tracing::debug!("sealed {}", archive.place(&segment));
        self.replies.send_replace(Some(Ok(Acknowledgement { through: segment.name.last_batch })));
        Ok(())
    }
}
