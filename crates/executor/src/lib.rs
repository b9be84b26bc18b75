//! Safe access to a device, a file, a folder or an NFS export, and the data to write there.
//!
//! Whatever writes to a user's storage goes through here. A [`Target`] takes block requests, and is
//! opened for writing only if nothing else uses its bytes. A [`Site`] takes file operations, and keeps
//! them inside a new folder of its own.

mod clock;
mod control;
mod data;
mod error;
mod files;
mod guard;
mod room;
mod target;

pub use clock::{Clock, Outcome};
pub use control::{Control, Stage};
pub use data::{Buffer, Data, MAX_TRANSFER};
pub use error::{Attempt, Error};
pub use files::{
    Action, Address, Call, Descriptor, Export, Folder, Found, Handle, Needed, NodeType, Site,
    Stability, Url,
};
pub use target::{Target, Use};
