//! File-layer events.

macro_rules! ops {
    ($($(#[$doc:meta])* $op:ident = $name:literal,)*) => {
        /// What a call asks of a file system, by meaning. The numbers are those stored in files.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[non_exhaustive]
        pub enum FileOp {
            $($(#[$doc])* $op,)*
        }

        impl FileOp {
            pub(crate) const ALL: [Self; [$($name),*].len()] = [$(Self::$op),*];

            /// Its name in JSON and CSV.
            pub const fn name(self) -> &'static str {
                match self { $(Self::$op => $name,)* }
            }
        }
    };
}

ops! {
    /// In any of its forms.
    Read = "read",
    /// In any of its forms.
    Write = "write",
    /// Also `creat`.
    Open = "open",
    /// `close`.
    Close = "close",
    /// Also `fdatasync`.
    Fsync = "fsync",
    /// `sync_file_range`.
    SyncRange = "sync_range",
    /// `sync`, `syncfs` and `msync`.
    Sync = "sync",
    /// Also `ftruncate`.
    Truncate = "truncate",
    /// `fallocate`.
    Fallocate = "fallocate",
    /// In any of its forms.
    Stat = "stat",
    /// In any of its forms.
    Access = "access",
    /// `getdents`.
    Readdir = "readdir",
    /// `mkdir`.
    Mkdir = "mkdir",
    /// Also `unlinkat` of a folder.
    Rmdir = "rmdir",
    /// `rename`.
    Rename = "rename",
    /// `link`.
    Link = "link",
    /// `symlink`.
    Symlink = "symlink",
    /// `readlink`.
    Readlink = "readlink",
    /// `unlink`.
    Unlink = "unlink",
    /// A change of mode, owner, times or extended attributes.
    SetAttr = "setattr",
    /// Of a file.
    Mmap = "mmap",
    /// A major page fault on a mapped file.
    Fault = "fault",
}

impl FileOp {
    /// Every operation, in the order of their numbers.
    pub fn all() -> impl Iterator<Item = Self> + Clone {
        Self::ALL.into_iter()
    }
}
