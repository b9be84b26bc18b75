//! Runs traces and models for real.
//!
//! A workload is read twice. The first pass, a `survey`, finds what its target must hold. In the
//! second, `block` or `files` turns each event into an action, and `run` decides when to take it.
//! `pick` chooses the parts of a long trace that can stand for the whole.

mod block;
mod error;
mod files;
mod measure;
mod options;
mod pick;
mod report;
mod run;
mod survey;
mod workload;

use std::path::Path;

pub use error::Error;
use iomold_events::Batch;
pub use iomold_executor::{Control, Stage};
pub use options::{Engine, Fit, Mode, Options};
pub use pick::{Picker, Plan};
pub use report::Report;
pub use workload::{OpenTrace, Workload};

use crate::{error::refuse, files::Destination, survey::Survey};

/// Runs `workload` on the targets of `options`. The kind of target decides which layers are run:
/// a folder or an NFS export takes the streams that have files, and anything else the block streams.
pub fn replay(
    workload: &Workload<'_>,
    options: &Options,
    control: &Control,
) -> Result<Report, Error> {
    let destination = match &options.targets[..] {
        [] => refuse!("a replay needs a target"),
        [target] => Destination::of(target)?,
        _ => None,
    };
    // What is not there yet is a file for block requests, or failing those a folder.
    let is_new = |target: &Path| !target.exists();
    let mut tree = destination.as_ref().map(Destination::planner);
    let follow_files = tree.as_mut().map(|tree| |batch: &Batch| tree.rehearse(batch));
    let survey = Survey::of(workload, follow_files, control)?;
    match destination.zip(tree) {
        Some((Destination::Folder(path), _)) if is_new(&path) && survey.has_blocks() => {
            block::replay(workload, survey, options, control)
        }
        Some((destination, tree)) => {
            files::replay(workload, survey, &destination, &tree.into_needed(), options, control)
        }
        None => block::replay(workload, survey, options, control),
    }
}
