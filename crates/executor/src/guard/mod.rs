//! Makes sure that nothing else uses the bytes that a replay is about to overwrite.
//!
//! The same bytes have many names: hard links, bind mounts, a disk and its partitions, a loop device
//! and what lies under it. So the guard lists everything that overlaps the target by device and
//! inode, and looks for a user of any of it. What cannot be examined is refused.

mod devices;
mod identity;
mod lease;
mod objection;
mod processes;

use std::{
    fs::{File, Metadata},
    path::Path,
};

pub(crate) use self::identity::Identity;
use self::{devices::Loop, identity::Overlap, lease::Openers, objection::Objection};
use crate::Error;

/// Keeps the devices under a target claimed, so that nobody can mount them, until it is dropped.
#[derive(Debug, Default)]
pub(crate) struct Guard {
    _claims: Vec<File>,
}

impl Guard {
    /// This process must not have the target open yet.
    pub(crate) fn take(path: &Path, found: &Metadata) -> Result<Self, Error> {
        let shown = path.display();
        Self::examine(path, Identity::of(found)).map_err(|objection| {
            Error::Refused(match objection {
                Objection::InUse(user) => {
                    format!("{shown} is in use by {user}; only --read-only can run on it")
                }
                Objection::Unknown(cause) => format!(
                    "cannot tell whether {shown} is in use, since {cause}; \
                     mend that, or replay onto a new file"
                ),
            })
        })
    }

    fn examine(path: &Path, target: Identity) -> Result<Self, Objection> {
        let loops = devices::loops()?;
        let mut overlap = Overlap::of(path, target);
        let mut claims = Vec::new();
        let mut openers = Openers::Unknown;
        match target {
            Identity::Device(number) => {
                devices::descend(number, &loops, &mut overlap, &mut claims)?;
            }
            Identity::File { .. } => openers = lease::openers(path),
        }

        let mut unreadable = None;
        for Loop { name, number, backing } in &loops {
            if overlap.has(Identity::Device(*number)) {
                continue;
            }
            match backing {
                Ok(backing) if overlap.has(*backing) => {
                    return Err(Objection::InUse(format!("/dev/{name}")));
                }
                Ok(_) => {}
                Err(cause) => unreadable = Some(cause),
            }
        }
        if let Some(process) = processes::writer_of(&overlap)? {
            return Err(Objection::InUse(process));
        }
        match (openers, unreadable) {
            (Openers::Writer, _) => Err(Objection::InUse(
                "a writer that is hidden from here, such as a loop device or another user's process"
                    .to_owned(),
            )),
            // A loop device keeps its file open, so none can lie on a file that nobody has open.
            (Openers::Nobody, _) | (_, None) => Ok(Self { _claims: claims }),
            (_, Some(cause)) => Err(Objection::Unknown(cause.clone())),
        }
    }
}
