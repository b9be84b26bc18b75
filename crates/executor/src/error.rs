//! Why a target cannot be used.

use std::io;

/// Why a target cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// It would be unsafe or meaningless. The text gives the cause and the cure.
    #[error("{0}")]
    Refused(String),
    /// The system refused something.
    #[error("cannot {action}")]
    Io {
        /// What was tried.
        action: String,
        /// The system's answer.
        source: io::Error,
    },
    /// It was stopped before its first request.
    #[error("stopped")]
    Stopped,
}

macro_rules! refuse {
    ($($message:tt)*) => {
        return Err($crate::Error::Refused(format!($($message)*)))
    };
}
pub(crate) use refuse;

/// For what the system may refuse.
pub trait Attempt<T> {
    /// Names what was being tried, to follow "cannot".
    fn to(self, action: impl std::fmt::Display) -> Result<T, Error>;
}

impl<T, E: Into<io::Error>> Attempt<T> for Result<T, E> {
    fn to(self, action: impl std::fmt::Display) -> Result<T, Error> {
        self.map_err(|source| Error::Io { action: action.to_string(), source: source.into() })
    }
}
