use std::{
    io::{self, IsTerminal, Write},
    time::{Duration, Instant},
};

use anyhow::{Result, anyhow};
use iomold_analysis::LiveTable;
use iomold_rpc::{
    Client, Code, HostName, Updates,
    v1::{SubscribeRequest, Update, query_client::QueryClient},
};
use tokio::time::{interval, sleep};

use crate::{
    daemon::{self, ConnectionArguments, refusal},
    values,
};

const REDRAW_INTERVAL: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
pub(crate) struct Watch {
    /// The collector whose agents to show
    #[arg(long, value_name = "URL", default_value = "http://127.0.0.1:7465")]
    collector: String,

    /// Only this host; may be repeated [default: all]
    #[arg(long, value_name = "NAME")]
    host: Vec<HostName>,

    /// Instead of the table, print each window as a line of JSON
    #[arg(long)]
    json: bool,

    /// Stop after this long [default: at Ctrl-C]
    #[arg(long, value_parser = values::duration)]
    duration: Option<Duration>,

    #[command(flatten)]
    connection: ConnectionArguments,
}

impl Watch {
    pub(crate) fn run(self) -> Result<()> {
        let collector = self.connection.client(&self.collector)?;
        let outcome = daemon::block_on(async {
            tokio::select! {
                failed = self.follow(&collector) => failed,
                () = sleep(self.duration.unwrap_or(Duration::MAX)) => Ok(()),
                interrupted = tokio::signal::ctrl_c() => Ok(interrupted?),
            }
        });
        // A reader that has seen enough, as `head` does, is no failure.
        let is_closed = |error: &anyhow::Error| {
            error
                .downcast_ref::<io::Error>()
                .is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
        };
        outcome.or_else(|error| if is_closed(&error) { Ok(()) } else { Err(error) })
    }

    async fn follow(&self, collector: &Client) -> Result<()> {
        let mut updates = self.subscribe(collector).await.map_err(|(error, _)| error)?;
        tracing::info!("ready: each busy stream appears when its window closes");
        let (mut table, mut ticks, mut has_news) =
            (LiveTable::default(), interval(REDRAW_INTERVAL), false);
        loop {
            tokio::select! {
                update = updates.message() => match update {
                    Ok(Some(Update { window, missed })) => {
                        if missed > 0 {
                            tracing::warn!("missed {missed} windows by reading too slowly");
                        }
                        match window {
                            Some(window) if self.json => writeln!(io::stdout(), "{}", serde_json::to_string(&window)?)?,
                            Some(window) => {
                                table.add(window, Instant::now());
                                has_news = true;
                            }
                            None => {}
                        }
                    }
                    Ok(None) | Err(_) => updates = self.resubscribe(collector).await?,
                },
                _ = ticks.tick() => if table.expire(Instant::now()) | std::mem::take(&mut has_news) {
                    draw(&table)?;
                },
            }
        }
    }

    /// An error comes with whether trying again could help.
    async fn subscribe(&self, collector: &Client) -> Result<Updates, (anyhow::Error, bool)> {
        let connection = collector.connect().await.map_err(|error| (anyhow!(error), true))?;
        let request =
            SubscribeRequest { hosts: self.host.iter().map(HostName::to_string).collect() };
        match QueryClient::new(connection).subscribe(request).await {
            Ok(reply) => Ok(reply.into_inner()),
            Err(status) => {
                let is_final =
                    matches!(status.code(), Code::Unauthenticated | Code::PermissionDenied);
                Err((refusal(collector, &status), !is_final))
            }
        }
    }

    async fn resubscribe(&self, collector: &Client) -> Result<Updates> {
        tracing::warn!("lost {collector}; windows are missed until it is back");
        loop {
            sleep(REDRAW_INTERVAL).await;
            match self.subscribe(collector).await {
                Err((_, true)) => {}
                outcome => return outcome.map_err(|(error, _)| error),
            }
        }
    }
}

/// On a terminal, over the last one and cut to the screen.
fn draw(table: &LiveTable) -> io::Result<()> {
    let (mut out, text) = (io::stdout().lock(), table.to_string());
    if !out.is_terminal() {
        return out.write_all(text.as_bytes());
    }
    let rows = rustix::termios::tcgetwinsize(&out).map_or(0, |size| usize::from(size.ws_row));
    let lines: Vec<&str> =
        text.lines().take(if rows > 1 { rows - 1 } else { usize::MAX }).collect();
    writeln!(out, "\x1b[H\x1b[2J{}", lines.join("\n"))
}
