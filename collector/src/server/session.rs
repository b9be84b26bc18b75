//! One connection's batches, checked and modelled.

use std::sync::Arc;

use iomold_events::Batch;
use iomold_rpc::{
    HostName, Status,
    v1::{NumberedBatch, SegmentStart},
};
use iomold_trace::Unpacker;

use super::{Shared, hub::Presence};
use crate::{
    archive::{Encoded, unix_now_ns},
    segment::Modeller,
    store::ObjectKind,
};

/// With any time on a run's clock added, a date still fits its type.
const MAX_TIME_NS: u64 = 1 << 62;

pub(super) struct Session {
    shared: Arc<Shared>,
    pub(super) host: HostName,
    run: u64,
    presence: Presence,
    /// Kept from one segment to the next, so that reuse is measured across them.
    source: Option<(Unpacker, Modeller)>,
    open: Option<Open>,
    last_batch: u64,
}

struct Open {
    first_batch: u64,
    is_resent: bool,
    bytes: i64,
}

/// A segment, and whether another collector may store it too.
pub(super) type Sealed = (Encoded, bool);

impl Session {
    pub(super) fn new(shared: Arc<Shared>, host: HostName, run: u64) -> Self {
        let presence = shared.hub.enter(host.clone());
        shared.metrics.agents.inc();
        Self { shared, host, run, presence, source: None, open: None, last_batch: 0 }
    }

    pub(super) fn is_open(&self) -> bool {
        self.open.is_some()
    }

    /// Returns the segment that it ends. A batch that is refused has no effect on any.
    pub(super) fn apply(&mut self, numbered: &NumberedBatch) -> Result<Option<Sealed>, Status> {
        let number = numbered.number;
        let refuse = |problem: &str| {
            Status::invalid_argument(format!("batch {number} is refused: {problem}"))
        };
        match numbered.starts {
            Some(start) if number > self.last_batch => {
                self.begin(start).map_err(|problem| refuse(&problem))?;
            }
            None if self.is_open() && number.checked_sub(1) == Some(self.last_batch) => {}
            _ => return Err(refuse("it is out of turn")),
        }
        let Some((unpacker, modeller)) = &mut self.source else {
            return Err(refuse("it is out of turn"));
        };
        let mut batch = unpacker.unpack(&numbered.packet).map_err(|problem| refuse(&problem))?;
        claim(&mut batch, &self.host).map_err(|problem| refuse(&problem))?;

        for stream in &batch.streams {
            self.presence.declare(stream);
        }
        self.presence.publish(modeller.push(&batch));
        self.last_batch = number;
        let is_resent = numbered.starts.is_some_and(|start| start.is_resent);
        let open = self.open.get_or_insert(Open { first_batch: number, is_resent, bytes: 0 });
        let (metrics, bytes) = (&self.shared.metrics, numbered.packet.len() as u64);
        open.bytes += bytes.cast_signed();
        metrics.unacknowledged_bytes.inc_by(bytes.cast_signed());
        metrics.bytes.inc_by(bytes);
        metrics.events.inc_by(batch.events() as u64);
        for loss in &batch.losses {
            let _ = metrics.lost.inc_by(loss.requests);
        }
        metrics
            .lag
            .observe(unix_now_ns().saturating_sub(modeller.until_unix_ns()).max(0) as f64 / 1e9);
        if numbered.ends_segment { self.seal(ObjectKind::Segment) } else { Ok(None) }
    }

    /// Ends the open segment, if there is one.
    pub(super) fn seal(&mut self, kind: ObjectKind) -> Result<Option<Sealed>, Status> {
        let (Some(open), Some((_, modeller))) = (self.open.take(), &mut self.source) else {
            return Ok(None);
        };
        self.shared.metrics.unacknowledged_bytes.dec_by(open.bytes);
        // Whoever gets the rest of a part has the true figures of its last window.
        if kind == ObjectKind::Segment {
            self.presence.publish(modeller.close_window());
        }
        let segment = modeller.seal(self.run, kind, open.first_batch..=self.last_batch);
        let encoded =
            Encoded::new(&segment).map_err(|error| Status::internal(error.to_string()))?;
        Ok(Some((encoded, open.is_resent || kind == ObjectKind::Part)))
    }

    fn begin(&mut self, start: SegmentStart) -> Result<(), String> {
        if start.start_ns.max(start.start_unix_ns.unsigned_abs()) >= MAX_TIME_NS
            || start.start_unix_ns < 0
        {
            return Err("its segment starts at an impossible time".to_owned());
        }
        match &mut self.source {
            Some((_, modeller)) if modeller.until_ns() == start.start_ns => modeller.begin(start),
            _ => {
                let modeller = Modeller::new(self.host.clone(), start, &self.shared.modelling);
                self.source =
                    Some((Unpacker::default(), modeller.map_err(|error| error.to_string())?));
            }
        }
        Ok(())
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.shared.metrics.agents.dec();
        self.shared
            .metrics
            .unacknowledged_bytes
            .dec_by(self.open.as_ref().map_or(0, |open| open.bytes));
    }
}

/// Makes sure that the batch speaks only of `host`.
fn claim(batch: &mut Batch, host: &HostName) -> Result<(), String> {
    for stream in &mut batch.streams {
        if !stream.name.strip_prefix(host.as_str()).is_some_and(|rest| rest.starts_with('/')) {
            return Err(format!("the stream {:?} is not one of {host}", stream.name));
        }
        if let Some(described) = &mut stream.setting.host {
            described.name = host.to_string();
        }
    }
    Ok(())
}
