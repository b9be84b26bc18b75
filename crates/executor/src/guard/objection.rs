//! Why a target may not be written.

/// Why a target may not be written.
#[derive(Debug)]
pub(super) enum Objection {
    /// By whom.
    InUse(String),
    /// What kept the guard from looking.
    Unknown(String),
}
