//! Puts several workloads on one target, side by side.
//!
//! Sharing a device changes every distance in a matrix. So each workload is synthesised in an
//! address range or a tree of its own, and the mixture is modelled anew.

use std::{cmp::Reverse, collections::BinaryHeap, num::NonZero};

use iomold_events::{Batch, BlockOp, BlockRequest, Layer, Setting, Stream, StreamId};

use super::{EditError, at_most};
use crate::{BlockWorkload, Model, synth::Mixture};

const NAME: &str = "consolidated";
const MAX_TENANTS: u64 = 1024;
/// Each range starts at a multiple of this, which keeps its requests' alignment.
const SPACING: u64 = 1 << 20;

/// A source of the events that several models would make together, as one stream at each layer.
#[derive(Debug)]
pub struct Consolidation<'a> {
    members: Vec<(&'a Model, u32)>,
    has_begun: bool,
    mixture: Mixture<'a>,
    /// Each has a stream.
    layers: Vec<Layer>,
    target: Target<'a>,
    duration_ns: u64,
}

#[derive(Debug)]
struct Target<'a> {
    tenants: Vec<Tenant<'a>>,
    /// When tenants fall idle, going by their own mean latencies.
    idle_at: BinaryHeap<Reverse<(u64, usize)>>,
    in_flight: u64,
}

#[derive(Debug)]
struct Tenant<'a> {
    workload: &'a BlockWorkload,
    base: u64,
    in_flight: u64,
    busy_until_ns: u64,
}

impl<'a> Consolidation<'a> {
    /// Starts so many copies of each stream of each model, all at once.
    pub fn new(members: &[(&'a Model, u32)], seed: u64) -> Result<Self, EditError> {
        let count =
            members.iter().map(|(model, copies)| model.streams.len() as f64 * f64::from(*copies));
        at_most(count.sum(), MAX_TENANTS, "workloads")?;
        let (mut workloads, mut tenants, mut base) = (Vec::new(), Vec::new(), 0);
        let streams = members.iter().flat_map(|(model, _)| &model.streams);
        let mut layers = Layer::ALL.to_vec();
        layers.retain(|layer| streams.clone().any(|stream| stream.layer() == *layer));
        let mut files = Vec::new();
        for &(model, copies) in members {
            for stream in model.streams.iter().flat_map(|stream| (0..copies).map(move |_| stream)) {
                let id = StreamId(layers.partition_point(|layer| *layer < stream.layer()) as u16);
                files.extend(stream.files().map(|workload| (workload, id)));
                let Some(workload) = stream.block() else { continue };
                workloads.push((workload, model.duration_ns));
                tenants.push(Tenant { workload, base, in_flight: 0, busy_until_ns: 0 });
                let length = workload.locality.as_ref().map_or(0, |locality| locality.offsets.end);
                let end =
                    at_most(base as f64 + length as f64, crate::MAX_OFFSET, "bytes of addresses")?;
                base = end.next_multiple_of(SPACING);
            }
        }
        Ok(Self {
            members: members.to_vec(),
            has_begun: false,
            mixture: Mixture::new(&workloads, &files, true, seed),
            layers,
            target: Target { tenants, idle_at: BinaryHeap::new(), in_flight: 0 },
            duration_ns: members.iter().map(|(model, _)| model.duration_ns).max().unwrap_or(0),
        })
    }

    /// How many requests it will make.
    pub fn requests(&self) -> u64 {
        let each =
            |(model, copies): &(&Model, u32)| model.requests().saturating_mul((*copies).into());
        self.members.iter().map(each).fold(0, u64::saturating_add)
    }

    /// The [`Model::edits`] for a model of it.
    pub fn edits(&self) -> Vec<String> {
        let parts = self.members.iter().flat_map(|(model, copies)| {
            model.streams.iter().map(move |stream| format!("{copies} of {}", stream.name))
        });
        let earlier = self.members.iter().flat_map(|(model, _)| model.edits.iter().cloned());
        earlier.chain([format!("consolidated {}", parts.collect::<Vec<_>>().join(", "))]).collect()
    }

    /// Replaces the content of `batch` with the next events. Returns false once there are none.
    pub fn read(&mut self, batch: &mut Batch) -> bool {
        batch.clear();
        if !std::mem::replace(&mut self.has_begun, true) {
            batch.streams.extend(self.layers.iter().zip(0..).map(|(layer, id)| {
                let name =
                    if id == 0 { NAME.to_owned() } else { format!("{NAME}-{}", layer.name()) };
                Stream::new(StreamId(id), name, Setting::default()).at(*layer)
            }));
        }
        self.mixture.fill(batch, self.duration_ns, |request| self.target.receive(request));
        !batch.streams.is_empty() || batch.events() > 0
    }
}

impl Target<'_> {
    fn receive(&mut self, mut request: BlockRequest) -> BlockRequest {
        while let Some(&Reverse((time_ns, index))) = self.idle_at.peek()
            && time_ns <= request.issued_ns
        {
            self.idle_at.pop();
            let tenant = &mut self.tenants[index];
            if tenant.busy_until_ns > request.issued_ns {
                self.idle_at.push(Reverse((tenant.busy_until_ns, index)));
            } else {
                self.in_flight -= std::mem::take(&mut tenant.in_flight);
            }
        }
        let index = std::mem::take(&mut request.stream).index();
        let tenant = &mut self.tenants[index];
        if request.op != BlockOp::Flush {
            request.offset += tenant.base;
        }
        if let Some(own) = request.in_flight {
            let latency =
                tenant.workload.ops.get(&request.op).and_then(|op| op.latency_ns.as_ref());
            tenant.busy_until_ns =
                request.issued_ns.saturating_add(latency.map_or(0, |l| l.mean as u64));
            if tenant.in_flight == 0 {
                self.idle_at.push(Reverse((tenant.busy_until_ns, index)));
            }
            self.in_flight += u64::from(own.get());
            self.in_flight -= std::mem::replace(&mut tenant.in_flight, own.get().into());
            request.in_flight = NonZero::new(self.in_flight.min(u32::MAX.into()) as u32);
        }
        request
    }
}
