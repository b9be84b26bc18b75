//! An operation, with as much about it as decides what it can be done to.

use iomold_events::FileOp;

/// What an operation acts on, or why it failed. The numbers are those stored in files.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Role {
    /// Nothing that is known.
    Bare,
    /// A file that exists.
    File,
    /// A folder that exists.
    Folder,
    /// A file that it creates. A new link counts as one.
    NewFile,
    /// A folder that it creates.
    NewFolder,
    /// It failed because a name did not exist.
    Missing,
    /// It failed for another reason.
    Refused,
}

/// A state of the Markov chain.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub struct Step {
    /// What is asked.
    pub op: FileOp,
    /// Of what.
    pub role: Role,
    /// Whether it goes by name.
    pub is_named: bool,
    /// False for all but the first operation of an NFS COMPOUND.
    pub starts_call: bool,
}

impl Step {
    /// The errno, and NFS status, of [`Role::Missing`].
    pub(crate) const NO_SUCH_NAME: u16 = 2;

    /// Whether what it acts on is gone afterwards.
    pub fn removes(self) -> bool {
        matches!(self.role, Role::File | Role::Folder) && Self::is_removal(self.op)
    }

    pub(crate) fn is_removal(op: FileOp) -> bool {
        matches!(op, FileOp::Unlink | FileOp::Rmdir | FileOp::Remove)
    }

    /// Whether it acts on a file that exists before and after.
    pub(crate) fn uses_file(self) -> bool {
        self.role == Role::File && !self.removes()
    }

    pub(crate) fn code(self) -> u32 {
        (self.op as u32) << 5
            | (self.role as u32) << 2
            | u32::from(self.is_named) << 1
            | u32::from(self.starts_call)
    }

    pub(crate) fn from_code(code: u32) -> Option<Self> {
        const ROLES: [Role; 7] = [
            Role::Bare,
            Role::File,
            Role::Folder,
            Role::NewFile,
            Role::NewFolder,
            Role::Missing,
            Role::Refused,
        ];
        let (op, role) = (FileOp::from_code(code >> 5)?, *ROLES.get(code as usize >> 2 & 7)?);
        Some(Self { op, role, is_named: code & 2 != 0, starts_call: code & 1 != 0 })
    }
}
