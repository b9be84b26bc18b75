//! Why a replay did not take place.

use std::io;

use iomold_trace::ReadError;

/// Why a replay did not take place. Requests that fail are in its report instead.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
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
    /// The trace is bad.
    #[error(transparent)]
    Read(#[from] ReadError),
    /// It was stopped before its first request.
    #[error("stopped before the replay began")]
    Stopped,
}

macro_rules! refuse {
    ($($message:tt)*) => {
        return Err($crate::Error::Refused(format!($($message)*)))
    };
}
pub(crate) use refuse;

impl From<iomold_executor::Error> for Error {
    fn from(error: iomold_executor::Error) -> Self {
        match error {
            iomold_executor::Error::Refused(reason) => Self::Refused(reason),
            iomold_executor::Error::Io { action, source } => Self::Io { action, source },
            iomold_executor::Error::Stopped => Self::Stopped,
        }
    }
}
