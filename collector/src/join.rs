//! Joins one host's segments, even if its clock has put some of them on top of each other.

use std::{collections::HashMap, time::Duration};

use iomold_model::{EditError, Joiner, Model};

/// A model that would overlap an earlier one on some stream is moved to after it.
#[derive(Debug)]
pub(crate) struct HostJoiner {
    joiner: Joiner,
    start_unix_ns: i64,
    /// How far each stream has got.
    ends_unix_ns: HashMap<String, i64>,
    furthest_move_ns: u64,
}

impl HostJoiner {
    /// No model starts before `start_unix_ns`.
    pub(crate) fn new(start_unix_ns: i64) -> Self {
        let joiner = Joiner::new(Some(start_unix_ns));
        Self { joiner, start_unix_ns, ends_unix_ns: HashMap::new(), furthest_move_ns: 0 }
    }

    pub(crate) fn add(&mut self, mut model: Model) -> Result<(), EditError> {
        let dated_ns = model.start_unix_ns.unwrap_or_default().max(self.start_unix_ns);
        let mut start_ns = dated_ns;
        for stream in &model.streams {
            start_ns =
                self.ends_unix_ns.get(&stream.name).map_or(start_ns, |end| start_ns.max(*end));
        }
        self.furthest_move_ns = self.furthest_move_ns.max(start_ns.abs_diff(dated_ns));
        model.start_unix_ns = Some(start_ns);
        let end_ns = start_ns.saturating_add_unsigned(model.duration_ns);
        for stream in &model.streams {
            self.ends_unix_ns.insert(stream.name.clone(), end_ns);
        }
        self.joiner.add(model)
    }

    /// Also returns the furthest that a model was moved.
    pub(crate) fn finish(self) -> Result<(Model, Duration), EditError> {
        Ok((self.joiner.finish()?, Duration::from_nanos(self.furthest_move_ns)))
    }
}
