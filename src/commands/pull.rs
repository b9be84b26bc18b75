use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use iomold_analysis::units;
use iomold_collector::{Selection, Store};
use iomold_model::Model;
use iomold_rpc::{
    HostName,
    v1::{FetchModelRequest, query_client::QueryClient},
};
use jiff::Timestamp;

use crate::{
    daemon::{self, ConnectionArguments, DEFAULT_STORE, refusal},
    output::ModelFile,
    values,
};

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
        let (model, notes) = daemon::block_on(async {
            if is_collector { self.fetch().await } else { self.read().await }
        })?;
        notes.iter().for_each(|note| tracing::warn!("{}", units::printable(note)));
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

    async fn read(&self) -> Result<(Model, Vec<String>)> {
        let mut selection = Selection::default();
        selection.hosts.clone_from(&self.host);
        (selection.since_unix_ns, selection.until_unix_ns) = (self.since, self.until);
        let pulled = Store::open(&self.from, self.cloud_credentials)?.pull(&selection).await?;
        Ok((pulled.model, pulled.notes))
    }

    async fn fetch(&self) -> Result<(Model, Vec<String>)> {
        /// More than any model has.
        const MAX_BYTES: usize = 257 << 20;

        let collector = self.connection.client(&self.from)?;
        let hosts = self.host.iter().map(HostName::to_string).collect();
        let request =
            FetchModelRequest { hosts, since_unix_ns: self.since, until_unix_ns: self.until };
        let reply = QueryClient::new(collector.connect().await?).fetch_model(request).await;
        let mut chunks = reply.map_err(|status| refusal(&collector, &status))?.into_inner();
        let (mut file, mut notes) = (Vec::new(), Vec::new());
        while let Some(chunk) =
            chunks.message().await.map_err(|status| refusal(&collector, &status))?
        {
            notes = if file.is_empty() { chunk.notes } else { notes };
            file.extend(chunk.data);
            ensure!(file.len() <= MAX_BYTES, "{collector} sends more than a model can hold");
        }
        Ok((
            Model::read(&file[..])
                .with_context(|| format!("cannot read the model from {collector}"))?,
            notes,
        ))
    }
}
