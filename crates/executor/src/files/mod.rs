//! Syscalls and NFS operations, in a folder or on an NFS server.
//!
//! Nothing can leave a site's own folder: that is new and private, and every symbolic link in it leads
//! nowhere. The caller must make up every name, and never take one from a recording.

mod action;
mod local;
mod nfs;
mod site;

pub use self::{
    action::{Action, Address, Call, Descriptor, Handle, Stability},
    local::Folder,
    nfs::{Export, Url},
    site::{Found, Needed, NodeType, Site},
};
