use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use iomold_collector::{PullError, Selection, Store, StoreError};
use iomold_model::Model;
use iomold_rpc::{
    Code, HostName, Request, SKIP_BAD_HEADER,
    v1::{FetchModelRequest, query_client::QueryClient},
};
use iomold_units as units;
use jiff::Timestamp;

use crate::{
    daemon::{self, ConnectionArguments, DEFAULT_STORE, refusal},
    output::ModelFile,
    values,
};

const CURE: &str = "--skip-bad leaves it out";

#[derive(clap::Args)]
pub(crate) struct Pull {
    /// A collector's http:// or https:// URL; or a store's folder, file:// or s3:// URL
    #[arg(long, value_name = "URL", default_value = DEFAULT_STORE)]
    from: String,

    /// The model to write
    #[arg(short, long, value_name = "MODEL")]
    output: PathBuf,

    /// Only this host; may be repeated [default: all]
    #[arg(long, value_name = "NAME")]
    host: Vec<HostName>,

    /// From this time, such as 2026-12-21T10:00Z, 2026-12-21 (in UTC) or 2h (ago)
    ///
    /// Stored segments are taken whole, so the model may start earlier and end later than asked.
    #[arg(long, value_name = "TIME", value_parser = values::moment)]
    since: Option<i64>,

    /// Up to this time
    #[arg(long, value_name = "TIME", value_parser = values::moment)]
    until: Option<i64>,

    /// Leave out damaged segments and name them, instead of stopping at the first
    #[arg(long)]
    skip_bad: bool,

    /// Let a cloud store ask this machine's metadata service for credentials
    #[arg(long)]
    cloud_credentials: bool,

    #[command(flatten)]
    connection: ConnectionArguments,
}

impl Pull {
    pub(crate) fn run(self) -> Result<()> {
        ensure!(
            self.since < self.until || self.until.is_none(),
            "--until must be later than --since"
        );
        let file = ModelFile::at(&self.output)?;
        let is_collector = self.from.starts_with("http://") || self.from.starts_with("https://");
        // The notes on a pulled model are among its edits, so writing it warns of them.
        let model = daemon::block_on(async {
            if is_collector { self.fetch().await } else { self.read().await }
        })?;
        if let Some(start) =
            model.start_unix_ns.and_then(|ns| Timestamp::from_nanosecond(ns.into()).ok())
        {
            let streams = units::counted(model.streams.len() as u64, "stream", "streams");
            tracing::info!(
                "pulled {streams}, for {} from {start:.0}",
                units::duration(model.duration_ns)
            );
        }
        file.write(&model)
    }

    async fn read(&self) -> Result<Model> {
        let mut selection = Selection::default();
        selection.hosts.clone_from(&self.host);
        (selection.since_unix_ns, selection.until_unix_ns) = (self.since, self.until);
        selection.skips_damaged = self.skip_bad;
        match Store::open(&self.from, self.cloud_credentials)?.pull(&selection).await {
            Err(error @ PullError::Store(StoreError::Damaged { .. })) => bail!("{error}; {CURE}"),
            pulled => Ok(pulled?.model),
        }
    }

    async fn fetch(&self) -> Result<Model> {
        /// More than any model has.
        const MAX_BYTES: usize = 257 << 20;

        let collector = self.connection.client(&self.from)?;
        let hosts = self.host.iter().map(HostName::to_string).collect();
        let mut request = Request::new(FetchModelRequest {
            hosts,
            since_unix_ns: self.since,
            until_unix_ns: self.until,
        });
        if self.skip_bad {
            request.metadata_mut().insert(SKIP_BAD_HEADER, "true".parse()?);
        }
        let mut chunks =
            match QueryClient::new(collector.connect().await?).fetch_model(request).await {
                Ok(reply) => reply.into_inner(),
                Err(status) if status.code() == Code::DataLoss => {
                    bail!("{}; {CURE}", refusal(&collector, &status))
                }
                Err(status) => return Err(refusal(&collector, &status)),
            };
        let mut file = Vec::new();
        while let Some(chunk) =
            chunks.message().await.map_err(|status| refusal(&collector, &status))?
        {
            file.extend(chunk.data);
            ensure!(file.len() <= MAX_BYTES, "{collector} sends more than a model can hold");
        }
        Model::read(&file[..]).with_context(|| format!("cannot read the model from {collector}"))
    }
}
