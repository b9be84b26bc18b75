//! A folder to work in, and the processes that run there.

use std::{
    fs::{self, File},
    io::{Read, Write},
    net::{TcpListener, TcpStream},
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    sync::atomic::{AtomicU32, Ordering::Relaxed},
};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::TempDir;

use crate::support::*;

pub(crate) const IOMOLD: &str = env!("CARGO_BIN_EXE_iomold");
pub(crate) const ROOT: &str = env!("CARGO_MANIFEST_DIR");

pub(crate) struct Rig {
    folder: TempDir,
    /// For every `iomold` that it runs.
    pub(crate) environment: Vec<(&'static str, String)>,
    pub(crate) wrapper: Vec<String>,
}

impl Rig {
    pub(crate) fn new() -> Self {
        Self { folder: tempfile::tempdir().unwrap(), environment: Vec::new(), wrapper: Vec::new() }
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub(crate) fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::write(self.path(name), content).unwrap();
    }

    /// It sees none of this machine's cloud settings or proxies.
    pub(crate) fn command(&self, program: &str, arguments: &str) -> Command {
        let mut words = self.wrapper.iter().map(String::as_str).chain([program]);
        let mut command = Command::new(words.next().unwrap());
        command.args(words).args(arguments.split_whitespace()).current_dir(&self.folder);
        command
            .env_clear()
            .env("PATH", std::env::var_os("PATH").unwrap())
            .envs(self.environment.clone());
        command
    }

    #[track_caller]
    pub(crate) fn run(&self, arguments: &str) -> String {
        output_of(&mut self.command(IOMOLD, arguments))
    }

    #[track_caller]
    pub(crate) fn refuses(&self, arguments: &str, code: i32, message: &str) -> String {
        let output = self.command(IOMOLD, arguments).output().unwrap();
        let said = String::from_utf8_lossy(&output.stderr).into_owned();
        assert!(
            output.status.code() == Some(code) && said.contains(message),
            "{arguments}: {said}"
        );
        said
    }

    pub(crate) fn spawn(&self, command: &mut Command) -> Daemon {
        static NEXT: AtomicU32 = AtomicU32::new(0);
        let log = self.path(&format!("{}.log", NEXT.fetch_add(1, Relaxed)));
        let file = File::create(&log).unwrap();
        Daemon {
            child: command.stdout(file.try_clone().unwrap()).stderr(file).spawn().unwrap(),
            log,
        }
    }

    #[track_caller]
    pub(crate) fn start(&self, arguments: &str) -> Daemon {
        let mut daemon = self.spawn(&mut self.command(IOMOLD, arguments));
        daemon.awaits("ready");
        daemon
    }

    /// On a port of its own choosing, with `store` for its store unless `arguments` name one.
    #[track_caller]
    pub(crate) fn collector(&self, arguments: &str) -> Daemon {
        let store = if arguments.contains("--store") { "" } else { "--store store" };
        self.start(&format!(
            "collector --listen 127.0.0.1:0 --metrics 127.0.0.1:0 {store} {arguments}"
        ))
    }

    #[track_caller]
    pub(crate) fn agent(&self, device: &LoopDevice, arguments: &str) -> Daemon {
        let device = device.path.display();
        self.start(&format!("agent --host db1 --device {device} --metrics 127.0.0.1:0 {arguments}"))
    }

    /// The summary of what `pull` makes.
    #[track_caller]
    pub(crate) fn pull(&self, arguments: &str) -> Value {
        self.run(&format!("pull -o pulled.iom --from {arguments}"));
        serde_json::from_str(&self.run("show --json pulled.iom")).unwrap()
    }

    /// The requests in the store, and those counted as lost.
    #[track_caller]
    pub(crate) fn stored(&self) -> (u64, u64) {
        totals(&self.pull("store"))
    }

    pub(crate) fn files(&self, folder: &str) -> Vec<String> {
        let found = self.command("find", &format!("{folder} -type f")).output().unwrap().stdout;
        let mut files: Vec<String> =
            String::from_utf8(found).unwrap().lines().map(Into::into).collect();
        files.sort();
        files
    }

    pub(crate) fn python(&self, arguments: &str) -> Command {
        let mut python = self.command("python3", arguments);
        python.envs(std::env::var_os("HOME").map(|home| ("HOME", home)));
        python.env("PYTHONPATH", format!("{ROOT}/target/python:."));
        python
    }

    pub(crate) fn has_module(&self, module: &str) -> bool {
        let found = self.python("-c").arg(format!("import {module}")).output();
        is_provided(found.is_ok_and(|output| output.status.success()), module)
    }

    /// The answers to the example queries, or to the files named.
    pub(crate) fn query(&self, store_and_files: &str) -> Value {
        let script = Path::new(ROOT).join("queries/run.py");
        serde_json::from_str(&output_of(
            self.python("").arg(script).args(store_and_files.split_whitespace()),
        ))
        .unwrap()
    }

    /// Every table must have exactly the requests that the models have.
    #[track_caller]
    pub(crate) fn check_tables(&self, store: &str, requests: u64) {
        if self.has_module("duckdb") {
            let sums = ["windows", "streams", "cells"]
                .map(|table| format!("(SELECT sum(requests) FROM {table}) AS {table}"));
            self.write("sums.sql", format!("SELECT {}", sums.join(", ")));
            let expected =
                serde_json::json!([{"windows": requests, "streams": requests, "cells": requests}]);
            assert_eq!(self.query(&format!("{store} sums.sql"))["sums"], expected);
        }
    }
}

/// Whether something that `cargo xtask test` provides is there. In CI it must be.
pub(crate) fn is_provided(is_there: bool, what: &str) -> bool {
    if !is_there {
        assert!(std::env::var_os("CI").is_none(), "{what} is missing");
        let _ = writeln!(
            std::io::stderr(),
            "SKIPPED a check that needs {what}; run `cargo xtask test`"
        );
    }
    is_there
}

pub(crate) fn totals(summary: &Value) -> (u64, u64) {
    let streams = summary["streams"].as_array().unwrap();
    let ops = streams.iter().flat_map(|stream| stream["ops"].as_object().unwrap().values());
    (
        ops.map(|op| op["count"].as_u64().unwrap()).sum(),
        streams.iter().map(|stream| stream["lost"].as_u64().unwrap()).sum(),
    )
}

/// An address for a server that comes and goes. No other test has it, and the port is below those
/// that the kernel hands out.
pub(crate) fn fixed_address() -> String {
    static NEXT: AtomicU32 = AtomicU32::new(21_000);
    let addresses = std::iter::repeat_with(|| format!("127.0.0.1:{}", NEXT.fetch_add(1, Relaxed)));
    addresses.take(1000).find(|address| TcpListener::bind(address).is_ok()).unwrap()
}

/// Makes exactly so many requests.
pub(crate) fn load(device: &LoopDevice, requests: u64) {
    output_of(&mut fio(&device.path, &format!("--rw=randrw --bs=4k --number_ios={requests}")));
}

/// Makes requests until it is stopped.
pub(crate) struct SteadyLoad<'a> {
    device: &'a LoopDevice,
    before: Counters,
    fio: Child,
}

impl<'a> SteadyLoad<'a> {
    pub(crate) fn on(device: &'a LoopDevice) -> Self {
        let before = Counters::of(&device.path);
        let mut fio = fio(
            &device.path,
            "--rw=randread --rate_iops=2000 --time_based --runtime=600 --thread --readonly",
        );
        Self {
            device,
            before,
            fio: fio.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap(),
        }
    }

    /// Returns what the kernel has counted.
    pub(crate) fn stop(self) -> u64 {
        let (device, before) = (self.device, self.before);
        wait_until(|| Counters::of(&device.path).reads > before.reads);
        drop(self);
        (Counters::of(&device.path) - before).reads
    }
}

impl Drop for SteadyLoad<'_> {
    fn drop(&mut self) {
        let _ = (self.fio.kill(), self.fio.wait());
    }
}

/// Dropping it is `kill -9`.
pub(crate) struct Daemon {
    pub(crate) child: Child,
    log: PathBuf,
}

impl Daemon {
    pub(crate) fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap()
    }

    #[track_caller]
    pub(crate) fn awaits(&mut self, words: &str) {
        wait_until(|| self.child.try_wait().unwrap().is_some() || self.log().contains(words));
        assert!(self.log().contains(words), "it ended without {words:?}");
    }

    pub(crate) fn url(&self) -> String {
        self.word_after("listening on ")
    }

    /// Zero if it is not there yet.
    pub(crate) fn metric(&self, name: &str) -> f64 {
        let mut socket = TcpStream::connect(
            self.word_after("metrics are at http://").trim_end_matches("/metrics"),
        )
        .unwrap();
        socket.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
        let mut page = String::new();
        socket.read_to_string(&mut page).unwrap();
        let value = |line: &str| {
            line.splitn(3, '_').nth(2)?.strip_prefix(name)?.strip_prefix(' ')?.parse().ok()
        };
        page.lines().filter(|line| line.starts_with("iomold_")).find_map(value).unwrap_or(0.0)
    }

    #[track_caller]
    pub(crate) fn reaches(&self, metric: &str, least: u64) {
        wait_until(|| self.metric(metric) >= least as f64);
    }

    /// Waits until a counter has gone up.
    #[track_caller]
    pub(crate) fn moves_on(&self, metric: &str) {
        self.reaches(metric, self.metric(metric) as u64 + 1);
    }

    pub(crate) fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// Returns all that it has said.
    #[track_caller]
    pub(crate) fn stop(mut self) -> String {
        self.signal(Signal::TERM);
        wait_until(|| self.child.try_wait().unwrap().is_some());
        assert_eq!(self.child.wait().unwrap().code(), Some(0));
        self.log()
    }

    fn word_after(&self, words: &str) -> String {
        self.log().split_once(words).unwrap().1.split_whitespace().next().unwrap().to_owned()
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = (self.child.kill(), self.child.wait());
        if std::thread::panicking() {
            eprintln!(
                "{}:\n{}",
                self.log.display(),
                fs::read_to_string(&self.log).unwrap_or_default()
            );
        }
    }
}
