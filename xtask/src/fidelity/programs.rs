//! The real programs, as shell scripts that run in a new file system.
//!
//! `$WORK` is the amount of work, which is the same whatever the device.

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub(super) enum Program {
    /// PostgreSQL under pgbench, with four clients
    #[expect(clippy::doc_markdown, reason = "it is a name")]
    Pgbench,
    /// Small transactions in SQLite
    #[expect(clippy::doc_markdown, reason = "it is a name")]
    Sqlite,
    /// The source of zstd, unpacked and compiled
    Build,
}

pub(super) struct Script {
    /// The file system is unmounted after this, so that nothing is cached.
    pub(super) prepare: &'static str,
    /// Only the second of these three is recorded.
    pub(super) stages: [&'static str; 3],
    /// For about 10 s on a loop device in memory, and for about as long on a throttled one.
    pub(super) work: [u32; 2],
}

/// Before every script. The server has only a socket in its own folder.
pub(super) const PRELUDE: &str = r#"
    export PGHOST="$PWD" PGUSER=nobody PGDATA=data PGDATABASE=postgres
    pg() { program=$1; shift; setpriv --reuid=nobody --regid=nogroup --clear-groups "$POSTGRES/$program" "$@"; }
    start() { pg pg_ctl --silent --log=/dev/null --options="-h '' -k $PWD" start; }
"#;

impl Program {
    pub(super) fn script(self) -> Script {
        match self {
            Self::Pgbench => Script {
                prepare: "chmod 777 .; pg initdb --no-sync --auth=trust --locale=C; start
                    pg pgbench --initialize --quiet --scale=4; pg pg_ctl --silent stop",
                stages: ["start", "pg pgbench --no-vacuum --client=4 --transactions=$WORK", "pg pg_ctl --silent stop"],
                work: [8000, 1000],
            },
            Self::Sqlite => Script {
                prepare: "sqlite3 db 'create table t(id integer primary key, body blob);
                    insert into t select value, randomblob(400) from generate_series(1, 50000)'",
                stages: [
                    ":",
                    "yes 'update t set body = randomblob(400) where id = (select abs(random()) % 50000);' |
                        head -n $WORK | sqlite3 db",
                    ":",
                ],
                work: [24_000, 1000],
            },
            Self::Build => Script {
                prepare: r#"tar -cf source.tar -C "$SOURCE" ."#,
                stages: [
                    ":",
                    "for copy in $(seq $WORK); do
                        mkdir $copy; tar -xf source.tar -C $copy; sync -f .
                        (cd $copy/lib; cc -g -c common/*.c decompress/*.c dictBuilder/*.c; ar rc libzstd.a *.o)
                        sync -f .
                    done",
                    ":",
                ],
                work: [5, 4],
            },
        }
    }
}
