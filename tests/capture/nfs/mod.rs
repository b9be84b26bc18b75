//! The NFS layer, on real servers.

mod ganesha;
mod kernel;

use std::{
    fs,
    io::Write,
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
};

use iomold_agent::{NfsSource, Options};
use iomold_trace::{FileOp, Layer};

use crate::support::*;

/// Where `cargo xtask test` unpacks them. Says so if they are missing, which in CI is a failure.
fn servers() -> Option<PathBuf> {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("target/nfs-servers");
    if !folder.exists() {
        assert!(std::env::var_os("CI").is_none(), "this test needs the NFS servers");
        let _ =
            writeln!(std::io::stderr(), "SKIPPED an NFS test: run `cargo xtask test` on Debian 12");
    }
    folder.exists().then_some(folder)
}

/// A script with mounts and processes of its own, which all end when its input does.
struct Server(Child);

impl Server {
    /// The script gets the servers' folder as `$0`. It runs once rpcbind does.
    fn start(servers: &Path, script: &str, argument: &Path) -> Self {
        let prelude = include_str!("rpcbind.sh");
        let mut shell = Command::new("unshare");
        shell.args(["--mount", "--pid", "--fork", "--kill-child", "--mount-proc", "sh", "-ec"]);
        shell.arg(format!("{prelude}\n{script}")).args([servers, argument]);
        Self(shell.stdin(Stdio::piped()).spawn().unwrap())
    }

    #[track_caller]
    fn wait_for(&mut self, url: &str) {
        wait_until(|| {
            assert!(self.0.try_wait().unwrap().is_none(), "the server has ended");
            Command::new("nfs-ls").arg(url).output().unwrap().status.success()
        });
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.0.wait();
    }
}

fn from(source: NfsSource) -> Options {
    let mut options = Options::default();
    (options.layers, options.nfs_source) = (vec![Layer::Nfs], Some(source));
    options
}

fn only(calls: &[Call], op: FileOp) -> impl Iterator<Item = &Call> + Clone {
    calls.iter().filter(move |call| call.event.op == op)
}

fn bytes(calls: &[Call], op: FileOp) -> u64 {
    only(calls, op).filter_map(|call| call.event.transferred).sum()
}

fn local_file(data: &[u8]) -> tempfile::NamedTempFile {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, data).unwrap();
    file
}
