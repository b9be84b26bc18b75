//! Keeps an outbox flowing to some collector, and into the spool while none takes it.

use std::{error::Error, future::pending, sync::Arc, time::Duration};

use iomold_rpc::{
    Client, FAREWELL, explain,
    v1::{NumberedBatch, SendRequest, ingest_client::IngestClient, send_request::Content},
};
use tokio::{
    sync::mpsc,
    task::spawn_blocking,
    time::{Instant, sleep, timeout},
};
use tokio_stream::wrappers::ReceiverStream;

use super::{
    outbox::{Next, Outbox},
    spool::{Position, Spool},
};

const FIRST_PAUSE: Duration = Duration::from_millis(200);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);
/// A connection that has lasted this long has worked.
const STEADY: Duration = Duration::from_secs(30);
const SPILL_INTERVAL: Duration = Duration::from_millis(250);
const LAST_SPILL: Duration = Duration::from_secs(3);

/// Returns once `live` is finished and has been delivered, or has had its time.
pub(super) async fn run(
    live: Arc<Outbox>,
    left_over: Vec<Arc<Outbox>>,
    collectors: Vec<Client>,
    spool: Option<Arc<Spool>>,
) {
    let earlier_runs = async {
        for outbox in &left_over {
            deliver(outbox, &collectors).await;
            let events = outbox.delivery().acknowledged;
            tracing::info!("delivered {events} events that an earlier run left in the spool");
        }
    };
    let spilling = async {
        match &spool {
            Some(spool) => spill_when_needed(&live, spool).await,
            None => pending().await,
        }
    };
    tokio::select! {
        _ = async { tokio::join!(deliver(&live, &collectors), earlier_runs) } => {}
        () = async { finished(&live).await; sleep(FAREWELL).await } => {}
        () = spilling => {}
    }
    if let Some(spool) = spool
        && let Ok(Err(problem)) = timeout(LAST_SPILL, spill(&live, &spool)).await
    {
        tracing::warn!("cannot write to the spool: {problem}");
    }
}

async fn finished(outbox: &Outbox) {
    let mut changes = outbox.changes();
    while !outbox.is_finished() && changes.changed().await.is_ok() {}
}

async fn deliver(outbox: &Outbox, collectors: &[Client]) {
    let (mut pause, mut said) = (FIRST_PAUSE, vec![None; collectors.len()]);
    let mut jitter = fastrand::Rng::with_seed(outbox.hello.run);
    for (turn, collector) in collectors.iter().enumerate().cycle() {
        let started = Instant::now();
        let outcome = attempt(outbox, collector, &mut said).await;
        outbox.metrics.connected.set(0);
        remove_acknowledged(outbox, 0).await;
        if outbox.is_delivered() {
            return;
        }
        outbox.metrics.failures.inc();
        let problem = outcome.err().unwrap_or_else(|| format!("{collector} hung up"));
        if said[turn].replace(problem.clone()).as_ref() != Some(&problem) {
            tracing::warn!("{problem}; holding the events and trying again");
        }
        pause = if started.elapsed() > STEADY { FIRST_PAUSE } else { pause };
        if turn + 1 == collectors.len() {
            // A fleet that lost its collector at one moment should not return at one moment.
            tokio::select! {
                () = sleep(pause.mul_f64(0.5 + jitter.f64() / 2.0)) => {}
                () = async { finished(outbox).await; sleep(FIRST_PAUSE).await } => {}
            }
            pause = LONGEST_PAUSE.min(2 * pause);
        }
    }
}

/// `said` is the last complaint about each collector.
async fn attempt(
    outbox: &Outbox,
    collector: &Client,
    said: &mut [Option<String>],
) -> Result<(), String> {
    let connection = collector.connect().await.map_err(|error| error.to_string())?;
    let (requests, sending) = mpsc::channel(1);
    let listen = async {
        let mut client = IngestClient::new(connection);
        let mut replies = client.send(ReceiverStream::new(sending)).await?.into_inner();
        outbox.metrics.connected.set(1);
        if said.iter().any(Option::is_some) {
            tracing::info!("connected to {collector}");
        }
        while let Some(reply) = replies.message().await? {
            said.fill(None);
            remove_acknowledged(outbox, reply.through).await;
        }
        Ok(())
    };
    tokio::select! {
        outcome = listen => {
            outcome.map_err(|status: iomold_rpc::Status| format!("{collector}: {}", explain(&status).escape_debug()))
        }
        never = async { feed(outbox, requests).await; pending().await } => never,
    }
}

async fn remove_acknowledged(outbox: &Outbox, through: u64) {
    let files = outbox.acknowledge(through);
    if !files.is_empty() {
        let _ = spawn_blocking(move || files.iter().for_each(|file| file.remove())).await;
    }
}

/// Sends all that is not acknowledged, and then each batch as it is made.
async fn feed(outbox: &Outbox, requests: mpsc::Sender<SendRequest>) {
    let send = async |content| requests.send(SendRequest { content: Some(content) }).await.is_ok();
    let (mut changes, mut number, mut position) = (outbox.changes(), 0, Position::default());
    let mut is_open = send(Content::Hello(outbox.hello.clone())).await;
    while is_open {
        let (next, is_resent) = outbox.next(&mut number);
        let mut batch: NumberedBatch = match next {
            Next::Held(batch) => batch,
            Next::Spooled(file, index) => {
                let read = spawn_blocking(move || file.read(index, position)).await;
                match read
                    .map_err(Box::from)
                    .and_then(|read| read.map_err(Box::<dyn Error + Send + Sync>::from))
                {
                    Ok((batch, after)) => {
                        position = after;
                        batch
                    }
                    Err(error) => {
                        tracing::error!("{error}; the rest of its segment is lost");
                        outbox.ruin(number);
                        continue;
                    }
                }
            }
            Next::Wait if changes.changed().await.is_ok() => continue,
            Next::Wait | Next::End => return,
        };
        if let Some(start) = &mut batch.starts {
            start.is_resent = is_resent;
        }
        is_open = send(Content::Batch(batch)).await;
        number += 1;
    }
}

/// While all is well the disk is left alone: it is what is being measured.
async fn spill_when_needed(outbox: &Arc<Outbox>, spool: &Arc<Spool>) {
    let (mut changes, mut has_warned) = (outbox.changes(), false);
    while changes.changed().await.is_ok() {
        let is_cut_off = outbox.metrics.connected.get() == 0 && outbox.metrics.failures.get() > 0;
        if is_cut_off || outbox.is_congested() {
            let outcome = spill(outbox, spool).await;
            if let Some(problem) = outcome.as_ref().err().filter(|_| !has_warned) {
                tracing::warn!("cannot write to the spool: {problem}; holding events in memory");
            }
            has_warned = outcome.is_err();
            sleep(SPILL_INTERVAL).await;
        }
    }
}

async fn spill(outbox: &Arc<Outbox>, spool: &Arc<Spool>) -> Result<(), String> {
    let (outbox, spool) = (Arc::clone(outbox), Arc::clone(spool));
    let spilled = spawn_blocking(move || spool.exclusively(|| outbox.spill(&spool))).await;
    spilled.map_err(|error| error.to_string())?.map_err(|error| error.to_string())
}
