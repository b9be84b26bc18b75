//! The operations of the layers that have files.

macro_rules! ops {
    ($($(#[$doc:meta])* $op:ident = $name:literal,)*) => {
        /// What a syscall asks by meaning, or NFS by name. The numbers are those stored in files.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[non_exhaustive]
        #[expect(missing_docs, reason = "the RFCs describe those of NFS")]
        pub enum FileOp {
            $($(#[$doc])* $op,)*
        }

        impl FileOp {
            const ALL: [Self; [$($name),*].len()] = [$(Self::$op),*];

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
    // The rest are NFS's alone.
    Null = "null",
    GetAttr = "getattr",
    Lookup = "lookup",
    Create = "create",
    Mknod = "mknod",
    Remove = "remove",
    ReaddirPlus = "readdirplus",
    FsStat = "fsstat",
    FsInfo = "fsinfo",
    PathConf = "pathconf",
    Commit = "commit",
    Root = "root",
    WriteCache = "writecache",
    StatFs = "statfs",
    /// A COMPOUND whose operations are unknown.
    Compound = "compound",
    Illegal = "illegal",
    DelegPurge = "delegpurge",
    DelegReturn = "delegreturn",
    GetFh = "getfh",
    Lock = "lock",
    LockT = "lockt",
    LockU = "locku",
    LookupP = "lookupp",
    NVerify = "nverify",
    OpenAttr = "openattr",
    OpenConfirm = "open_confirm",
    OpenDowngrade = "open_downgrade",
    PutFh = "putfh",
    PutPubFh = "putpubfh",
    PutRootFh = "putrootfh",
    Renew = "renew",
    RestoreFh = "restorefh",
    SaveFh = "savefh",
    SecInfo = "secinfo",
    SetClientId = "setclientid",
    SetClientIdConfirm = "setclientid_confirm",
    Verify = "verify",
    ReleaseLockOwner = "release_lockowner",
    BackchannelCtl = "backchannel_ctl",
    BindConnToSession = "bind_conn_to_session",
    ExchangeId = "exchange_id",
    CreateSession = "create_session",
    DestroySession = "destroy_session",
    FreeStateId = "free_stateid",
    GetDirDelegation = "get_dir_delegation",
    GetDeviceInfo = "getdeviceinfo",
    GetDeviceList = "getdevicelist",
    LayoutCommit = "layoutcommit",
    LayoutGet = "layoutget",
    LayoutReturn = "layoutreturn",
    SecInfoNoName = "secinfo_no_name",
    Sequence = "sequence",
    SetSsv = "set_ssv",
    TestStateId = "test_stateid",
    WantDelegation = "want_delegation",
    DestroyClientId = "destroy_clientid",
    ReclaimComplete = "reclaim_complete",
    Allocate = "allocate",
    Copy = "copy",
    CopyNotify = "copy_notify",
    Deallocate = "deallocate",
    IoAdvise = "io_advise",
    LayoutError = "layouterror",
    LayoutStats = "layoutstats",
    OffloadCancel = "offload_cancel",
    OffloadStatus = "offload_status",
    ReadPlus = "read_plus",
    Seek = "seek",
    WriteSame = "write_same",
    Clone = "clone",
    GetXattr = "getxattr",
    SetXattr = "setxattr",
    ListXattrs = "listxattrs",
    RemoveXattr = "removexattr",
}

impl FileOp {
    /// How many of the first are syscalls'.
    pub(crate) const SYSCALLS: usize = Self::Fault as usize + 1;

    /// The operation with this number.
    pub fn from_code(code: u32) -> Option<Self> {
        Self::ALL.get(code as usize).copied()
    }

    /// Whether it reads a file's data.
    pub fn is_read(self) -> bool {
        matches!(self, Self::Read | Self::ReadPlus)
    }

    /// Whether it reads or writes a file's data.
    pub fn moves_data(self) -> bool {
        self.is_read() || self == Self::Write
    }

    /// Every operation, in the order of their numbers.
    pub fn all() -> impl Iterator<Item = Self> + Clone {
        Self::ALL.into_iter()
    }
}
