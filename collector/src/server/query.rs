//! The service that consumers call.

use std::{collections::BTreeMap, sync::Arc};

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use iomold_rpc::{
    HostName, SKIP_BAD_HEADER, Status,
    v1::{
        FetchModelRequest, Host, ListHostsRequest, ListHostsResponse, ListStreamsRequest,
        ListStreamsResponse, ModelChunk, Stream, SubscribeRequest, Update, Window,
        query_server::Query,
    },
};
use tokio_stream::wrappers::{BroadcastStream, errors::BroadcastStreamRecvError::Lagged};
use tonic::{Request, Response, codegen::BoxStream};

use super::{Shared, access::Rights};
use crate::{
    PullError, Pulled, Selection, StoreError,
    store::{Collection, Name},
};

/// Well below the 4 MiB that clients take by default.
const CHUNK_BYTES: usize = 1 << 20;
/// The stored models whose streams are listed.
const RECENT_MODELS: usize = 12;

pub(super) struct QueryService(pub(super) Arc<Shared>);

impl QueryService {
    fn admit<T>(&self, request: Request<T>) -> Result<T, Status> {
        let rights = Rights::of(&request, self.0.access.as_ref());
        rights.and_then(|rights| rights.check_read()).map_err(|status| self.0.refuse(status))?;
        Ok(request.into_inner())
    }

    async fn stored_streams(&self, host: &HostName) -> Result<Vec<Stream>, StoreError> {
        let (store, mut streams, mut wanted) = (&self.0.archive.store, Vec::new(), RECENT_MODELS);
        for folder in store.folders(Collection::Models, host).await?.iter().rev() {
            let names: Vec<Name> =
                store.names(folder).await?.into_iter().rev().take(wanted).collect();
            wanted -= names.len();
            for name in names {
                match store.model(folder, &name).await {
                    Err(StoreError::Missing(_) | StoreError::Damaged { .. }) => {}
                    model => streams.extend(model?.streams.into_iter().map(|stream| Stream {
                        layer: stream.layer().name().to_owned(),
                        name: stream.name,
                        setting: Some(stream.setting),
                    })),
                }
            }
            if wanted == 0 {
                break;
            }
        }
        Ok(streams)
    }
}

#[tonic::async_trait]
impl Query for QueryService {
    type FetchModelStream = BoxStream<ModelChunk>;
    type SubscribeStream = BoxStream<Update>;

    async fn list_hosts(
        &self,
        request: Request<ListHostsRequest>,
    ) -> Result<Response<ListHostsResponse>, Status> {
        self.admit(request)?;
        let _turn = self.0.readers.acquire().await;
        let stored = self
            .0
            .archive
            .store
            .hosts(Collection::Models)
            .await
            .map_err(|error| unavailable(&error))?;
        let connected = self.0.hub.hosts().into_iter().map(|host| (host, true));
        let hosts: BTreeMap<_, _> =
            stored.into_iter().map(|host| (host, false)).chain(connected).collect();
        let hosts = hosts
            .into_iter()
            .map(|(name, is_connected)| Host { name: name.to_string(), is_connected });
        Ok(Response::new(ListHostsResponse { hosts: hosts.collect() }))
    }

    async fn list_streams(
        &self,
        request: Request<ListStreamsRequest>,
    ) -> Result<Response<ListStreamsResponse>, Status> {
        let host: HostName = self.admit(request)?.host.parse().map_err(Status::invalid_argument)?;
        let _turn = self.0.readers.acquire().await;
        let stored = self.stored_streams(&host).await.map_err(|error| unavailable(&error))?;
        // The newest description of each comes last, and stays.
        let all = stored.into_iter().rev().chain(self.0.hub.streams(&host));
        let streams: BTreeMap<_, _> = all.map(|stream| (stream.name.clone(), stream)).collect();
        Ok(Response::new(ListStreamsResponse { streams: streams.into_values().collect() }))
    }

    async fn fetch_model(
        &self,
        request: Request<FetchModelRequest>,
    ) -> Result<Response<Self::FetchModelStream>, Status> {
        let skips_damaged = request.metadata().get(SKIP_BAD_HEADER).is_some_and(|on| on == "true");
        let FetchModelRequest { hosts, since_unix_ns, until_unix_ns } = self.admit(request)?;
        let hosts = parse_hosts(&hosts)?;
        let selection = Selection { hosts, since_unix_ns, until_unix_ns, skips_damaged };
        let _turn = self.0.readers.acquire().await;
        let Pulled { model, mut notes } =
            self.0.archive.store.pull(&selection).await.map_err(|error| match &error {
                PullError::Nothing(_) => Status::not_found(error.to_string()),
                PullError::Join(_) => Status::out_of_range(error.to_string()),
                PullError::Store(StoreError::Damaged { .. }) => {
                    Status::data_loss(error.to_string())
                }
                PullError::Store(error) => unavailable(error),
            })?;
        let file = crate::compute(move || model.to_bytes()).await;
        let mut file = Bytes::from(file.map_err(|error| Status::out_of_range(error.to_string()))?);
        let chunks = std::iter::from_fn(move || {
            let data = file.split_to(file.len().min(CHUNK_BYTES));
            (!data.is_empty()).then(|| Ok(ModelChunk { data, notes: std::mem::take(&mut notes) }))
        });
        Ok(Response::new(Box::pin(stream::iter(chunks))))
    }

    async fn subscribe(
        &self,
        request: Request<SubscribeRequest>,
    ) -> Result<Response<Self::SubscribeStream>, Status> {
        let hosts = parse_hosts(&self.admit(request)?.hosts)?;
        let slot = Arc::clone(&self.0.subscribers).try_acquire_owned();
        let slot = slot.map_err(|_| {
            self.0.refuse(Status::resource_exhausted("there are too many subscribers"))
        })?;
        let (metric, mut missed) = (self.0.metrics.missed_windows.clone(), 0);
        let updates = BroadcastStream::new(self.0.hub.subscribe()).filter_map(move |received| {
            let _held = &slot;
            std::future::ready(match received {
                Ok(window)
                    if hosts.is_empty()
                        || hosts.iter().any(|host| host.as_str() == window.host) =>
                {
                    Some(Ok(Update {
                        window: Some(Window::clone(&window)),
                        missed: std::mem::take(&mut missed),
                    }))
                }
                Ok(_) => None,
                Err(Lagged(windows)) => {
                    missed += windows;
                    metric.inc_by(windows);
                    None
                }
            })
        });
        Ok(Response::new(Box::pin(
            updates.take_until(self.0.is_stopping.clone().cancelled_owned()),
        )))
    }
}

fn parse_hosts(names: &[String]) -> Result<Vec<HostName>, Status> {
    names.iter().map(|name| name.parse().map_err(Status::invalid_argument)).collect()
}

fn unavailable(error: &StoreError) -> Status {
    Status::unavailable(error.to_string())
}
