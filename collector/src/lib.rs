//! Models events as they come, archives the models in a store, and serves them.

mod archive;
mod embedded;
mod join;
mod metrics;
mod pull;
mod segment;
mod server;
mod store;
mod tables;

pub use archive::{Archive, Upkeep};
pub use embedded::{Embedded, Sealed};
pub use pull::{PullError, Pulled, Selection};
pub use segment::{Modelling, Traces};
pub use server::{Access, Security, ServeError, Server};
pub use store::{Store, StoreError};

/// Runs `work` where it holds up no connection, and passes on its panic.
async fn compute<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await.map_err(tokio::task::JoinError::try_into_panic) {
        Ok(result) => result,
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        // The runtime is shutting down, and is about to drop this future too.
        Err(Err(_)) => std::future::pending().await,
    }
}
