//! What is replayed, as events that can be read more than once.

use std::fmt;

use iomold_events::Batch;
use iomold_model::{Model, StreamModel, Synthesizer};
use iomold_trace::{ReadError, Trace};

use crate::{Error, Plan};

/// Opens a trace at its start, each time that it is called.
pub type OpenTrace<'a> = &'a (dyn Fn() -> Result<Trace, ReadError> + Sync);

/// What is replayed.
#[derive(Clone, Copy)]
#[non_exhaustive]
pub enum Workload<'a> {
    /// Every event of a trace.
    Trace(OpenTrace<'a>),
    /// A trace that is drawn from a model, with this seed.
    Model(&'a Model, u64),
    /// Some intervals of a trace, each after a warm-up that touches so many different bytes.
    Plan(&'a Plan, OpenTrace<'a>, u64),
}

impl Workload<'_> {
    /// Goes on while `consume` returns true. Returns the trace's warnings.
    pub(crate) fn for_each(
        &self,
        mut consume: impl FnMut(&Batch) -> Result<bool, Error>,
    ) -> Result<Vec<String>, Error> {
        let mut batch = Batch::default();
        match *self {
            Self::Model(model, seed) => {
                let mut synthesizer = Synthesizer::new(model, seed);
                while synthesizer.read(&mut batch) && consume(&batch)? {}
                Ok(Vec::new())
            }
            Self::Trace(open) | Self::Plan(_, open, _) => {
                let mut trace = open()?;
                while trace.read(&mut batch)? && consume(&batch)? {}
                Ok(trace.take_warnings())
            }
        }
    }

    pub(crate) fn model(&self) -> Option<&Model> {
        if let Self::Model(model, _) = self { Some(model) } else { None }
    }
}

/// In the order in which synthesis numbers them.
pub(crate) fn streams_of(model: &Model) -> impl Iterator<Item = &StreamModel> {
    let (blocks, files): (Vec<_>, Vec<_>) =
        model.streams.iter().partition(|stream| stream.block().is_some());
    blocks.into_iter().chain(files)
}

impl fmt::Debug for Workload<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Self::Trace(_) => "Trace",
            Self::Model(..) => "Model",
            Self::Plan(..) => "Plan",
        })
    }
}
