//! Small imitations of programs.

use std::collections::HashMap;

use fastrand::Rng;
use iomold_events::{
    FileEvent, FileFlags, FileId,
    FileOp::{
        self, Access, Close, Commit, Create, Fsync, GetAttr, Lookup, Mkdir, Open, Read, Remove,
        Rename, Rmdir, Stat, Unlink, Write,
    },
    Layer, StreamId,
};

use super::Event;

pub(crate) type Imitation = (&'static str, Layer, fn(u64) -> Vec<Event>);

/// Each takes a number of rounds.
pub(crate) const IMITATIONS: [Imitation; 4] = [
    ("Mail spool", Layer::Syscall, mail),
    ("Web server", Layer::Syscall, web),
    ("Database", Layer::Syscall, database),
    ("Home folders over NFS", Layer::Nfs, homes),
];

/// Writes down calls, and keeps each file's identity and size.
#[derive(Default)]
pub(crate) struct Script {
    pub(crate) events: Vec<Event>,
    files: HashMap<String, (u64, u64)>,
    inodes: u64,
    now_ns: u64,
    is_nfs: bool,
}

impl Script {
    pub(crate) fn pause(&mut self, nanoseconds: u64) {
        self.now_ns += nanoseconds;
    }

    pub(crate) fn exists(&mut self, path: &str, size: u64) {
        self.inodes += 1;
        self.files.entry(path.to_owned()).or_insert((self.inodes, size));
    }

    pub(crate) fn call(&mut self, op: FileOp, path: &str) -> &mut Event {
        self.exists(path, 0);
        self.now_ns += 20_000;
        let ((inode, size), mut event) =
            (self.files[path], FileEvent::new(StreamId(0), self.now_ns, op));
        let is_named =
            matches!(op, Open | Stat | Unlink | Rename | Lookup | Create | Remove | Mkdir | Rmdir);
        if !is_named || matches!(op, Open | Lookup | Create) {
            (event.file, event.file_size) =
                (Some(FileId { device: 0, inode, generation: 0 }), Some(size));
        }
        event.flags.set(FileFlags::CALL, self.is_nfs);
        let (folder, name) = path.rsplit_once('/').expect("a path has a folder");
        event.parent =
            (is_named && self.is_nfs).then(|| u64::from(crc32fast::hash(folder.as_bytes())) << 32);
        let written = if !is_named {
            ""
        } else if self.is_nfs {
            name
        } else {
            path
        };
        if matches!(op, Unlink | Remove) {
            self.files.remove(path);
        }
        self.events.push_mut(Event { event, paths: [written.into(), Vec::new()] })
    }

    pub(crate) fn create(&mut self, path: &str) {
        self.files.remove(path);
        self.call(if self.is_nfs { Create } else { Open }, path).event.flags |= FileFlags::CREATED;
    }

    pub(crate) fn rename(&mut self, from: &str, to: &str) {
        self.call(Rename, from).paths[1] = to.into();
        let file = self.files.remove(from);
        self.files.extend(file.map(|file| (to.to_owned(), file)));
    }

    /// With no offset, at the end.
    pub(crate) fn transfer(&mut self, op: FileOp, path: &str, offset: Option<u64>, length: u64) {
        let event = &mut self.call(op, path).event;
        let size = event.file_size.unwrap_or(0);
        let offset = offset.unwrap_or(size);
        let moved = if op == Read { length.min(size.saturating_sub(offset)) } else { length };
        (event.offset, event.size, event.transferred) = (Some(offset), Some(length), Some(moved));
        self.files.entry(path.to_owned()).and_modify(|file| file.1 = size.max(offset + moved));
    }

    fn read_whole(&mut self, path: &str, length: u64) {
        for index in 0..=self.files[path].1 / length {
            self.transfer(Read, path, Some(index * length), length);
        }
    }
}

fn popular(random: &mut Rng, files: u64) -> u64 {
    (files as f64).powf(random.f64()) as u64
}

fn mail(rounds: u64) -> Vec<Event> {
    let (mut script, mut random, mut unread) = (Script::default(), Rng::with_seed(1), Vec::new());
    for round in 0..rounds {
        let user = popular(&mut random, 50);
        let [draft, letter] = ["tmp", "new"].map(|folder| format!("/mail/{user}/{folder}/{round}"));
        script.create(&draft);
        for _ in 0..random.u32(1..5) {
            script.transfer(Write, &draft, None, random.u64(200..9000));
        }
        for op in [Fsync, Close] {
            let _ = script.call(op, &draft);
        }
        script.rename(&draft, &letter);
        unread.push(letter);
        if random.f32() < 0.8 {
            let letter = unread.swap_remove(random.usize(..unread.len()));
            script.call(Open, &letter);
            script.read_whole(&letter, 8192);
            for op in [Close, Unlink] {
                let _ = script.call(op, &letter);
            }
        }
        script.pause(if round % 4 == 0 { 90_000_000 } else { 1_000_000 });
    }
    script.events
}

fn web(rounds: u64) -> Vec<Event> {
    let (mut script, mut random) = (Script::default(), Rng::with_seed(2));
    for round in 0..rounds {
        let number = popular(&mut random, 20_000);
        let page = format!("/srv/{}/{}/{number}", number % 7, number % 31);
        script.exists(&page, 500 << (number * 7919 % 9));
        for op in [Stat, Open] {
            let _ = script.call(op, &page);
        }
        script.read_whole(&page, 32_768);
        script.call(Close, &page);
        script.call(Stat, "/srv/absent").event.error = 2.try_into().ok();
        script.transfer(Write, "/log/access", None, random.u64(90..200));
        script.pause(if round * 3 / rounds == 1 { 2_000_000 } else { 30_000_000 });
    }
    script.events
}

fn database(rounds: u64) -> Vec<Event> {
    let (mut script, mut random) = (Script::default(), Rng::with_seed(3));
    script.exists("/db/state", 512);
    for round in 0..rounds {
        let table = format!("/db/{}", popular(&mut random, 12));
        script.exists(&table, 1 << 30);
        for _ in 0..4 {
            script.transfer(Read, &table, Some(random.u64(..1 << 17) * 8192), 8192);
        }
        script.transfer(Write, "/db/log", None, random.u64(1..9) * 512);
        script.call(Fsync, "/db/log");
        script.transfer(
            Write,
            &table,
            Some(random.u64(1..1 << 17) * 8192 + (round % 3 / 2) * 100),
            8192,
        );
        if round % 2 == 0 {
            script.transfer(Write, "/db/state", Some(0), 512);
        }
        script.pause(15_000_000);
    }
    script.events
}

fn homes(rounds: u64) -> Vec<Event> {
    let (mut script, mut random) =
        (Script { is_nfs: true, ..Script::default() }, Rng::with_seed(4));
    for round in 0..rounds {
        let number = popular(&mut random, 3000);
        let file = format!("/{}/{number}", number % 20);
        script.exists(&file, 1000 << (number % 10));
        for op in [Lookup, Access, GetAttr] {
            let _ = script.call(op, &file);
        }
        match round % 5 {
            0 => script.read_whole(&file, 65_536),
            1 => {
                let swap = format!("{file}.swp");
                script.create(&swap);
                for _ in 0..3 {
                    script.transfer(Write, &swap, None, 4096);
                }
                script.transfer(Write, &swap, Some(0), 4096);
                for op in [Commit, Remove] {
                    let _ = script.call(op, &swap);
                }
            }
            _ => {}
        }
        script.pause(random.u64(..80_000_000));
    }
    script.events
}
