//! Gives each target its streams.

use std::{
    collections::BTreeSet,
    ffi::{OsStr, OsString},
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

use iomold_events::StreamId;
use iomold_units::printable;

use crate::{Error, error::refuse, survey::Survey};

/// Gives each target its streams: the one before its `=`, or those that are left, in order of name.
pub(super) fn assign(
    targets: &[OsString],
    survey: &Survey,
) -> Result<Vec<(PathBuf, Vec<StreamId>)>, Error> {
    let mut left: BTreeSet<_> =
        survey.streams.iter().map(|(id, needs)| (&needs.name, *id)).collect();
    let (mut assigned, mut unnamed) = (Vec::<(PathBuf, Vec<_>)>::new(), Vec::new());
    for target in targets {
        let named = left.iter().find_map(|stream| {
            let path = target.as_bytes().strip_prefix(stream.0.as_bytes())?.strip_prefix(b"=")?;
            Some((*stream, Path::new(OsStr::from_bytes(path))))
        });
        let Some((stream, path)) = named else {
            unnamed.push(PathBuf::from(target));
            continue;
        };
        left.remove(&stream);
        match assigned.iter_mut().find(|(other, _)| other == path) {
            Some((_, streams)) => streams.push(stream.1),
            None => assigned.push((path.to_owned(), vec![stream.1])),
        }
    }
    let ids = left.iter().map(|(_, id)| *id);
    match &unnamed[..] {
        _ if unnamed.len() == left.len() => {
            assigned.extend(unnamed.into_iter().zip(ids.map(|id| vec![id])));
        }
        [only] if !left.is_empty() => assigned.push((only.clone(), ids.collect())),
        _ => {
            let names: Vec<_> =
                survey.streams.values().map(|needs| printable(&needs.name)).collect();
            refuse!(
                "the targets do not match the streams, which are {}; give one target for all, or \
                 one STREAM=PATH for each, or choose with --stream",
                names.join(", ")
            )
        }
    }
    Ok(assigned)
}
