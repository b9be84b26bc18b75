//! What is counted of a replay and of its original.

mod changes;
mod label;
mod results;
mod tally;

pub(crate) use self::{
    changes::{Change, Changes},
    label::{Op, Role},
    results::{Cost, Fed, HOPELESS, LATE_NS, Ran, Results},
    tally::{Figures, Latency, Percentiles, Tally, Window},
};
