//! Batches on disk: a file for each segment, which only grows.
//!
//! A file is eight bytes of magic, a version, and records: a `Hello` and then `NumberedBatch`es.
//! Each follows its length and its CRC-32. All three numbers are 32 bits, little-endian.

use std::{
    collections::BTreeMap,
    fs::{self, DirBuilder, File, OpenOptions, TryLockError},
    io::{self, ErrorKind},
    os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt},
    path::{Path, PathBuf},
    sync::{
        Arc, Mutex, PoisonError,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use iomold_rpc::{
    MAX_MESSAGE_BYTES,
    v1::{Hello, NumberedBatch},
};
use prometheus_client::metrics::gauge::Gauge;
use prost::Message;

const MAGIC: [u8; 8] = *b"\x89IOS\r\n\x1a\n";
const VERSION: u32 = 1;
const HEADER_BYTES: u64 = 12;
const EXTENSION: &str = "spool";

/// A run that has ended, and its files in order, each with the number of its first batch.
pub(super) type LeftOver = (Hello, Vec<(u64, SpoolFile, Spooled)>);

#[derive(Debug)]
pub(super) struct Spool {
    path: PathBuf,
    /// Locked, so that two agents never share it.
    folder: File,
    room: Arc<Room>,
    writer: Mutex<()>,
}

#[derive(Debug)]
struct Room {
    limit: u64,
    used: Gauge,
}

/// It is opened for each use, since there may be thousands.
#[derive(Debug)]
pub(super) struct SpoolFile {
    path: PathBuf,
    length: AtomicU64,
    room: Arc<Room>,
}

/// How much a file holds.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Spooled {
    pub(super) batches: u64,
    pub(super) events: u64,
}

/// Where a read ended, so that the next need not start from the top.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Position {
    batches: u64,
    offset: u64,
}

impl Spooled {
    pub(super) fn add(&mut self, batch: &NumberedBatch) {
        self.batches += 1;
        self.events = self.events.saturating_add(batch.events);
    }
}

impl Spool {
    pub(super) fn open(
        path: &Path,
        limit: u64,
        used: Gauge,
        left_over: &mut Vec<LeftOver>,
    ) -> io::Result<Self> {
        // Syscall events hold paths.
        DirBuilder::new().recursive(true).mode(0o700).create(path)?;
        let folder = File::open(path)?;
        folder.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => io::Error::other("another agent is using it"),
            TryLockError::Error(error) => error,
        })?;
        let room = Arc::new(Room { limit, used });
        let mut runs = BTreeMap::<_, Vec<_>>::new();
        for entry in fs::read_dir(path)? {
            let path = entry?.path();
            if path.extension().is_some_and(|extension| extension == EXTENSION) {
                let file = SpoolFile { path, length: AtomicU64::new(0), room: Arc::clone(&room) };
                match file.survey() {
                    Ok(Some((Hello { host, run }, first, spooled))) => {
                        runs.entry((host, run)).or_default().push((first, file, spooled));
                    }
                    Ok(None) => file.remove(),
                    Err(error) => tracing::warn!("{}; leaving it alone", file.failure(&error)),
                }
            }
        }
        for ((host, run), mut files) in runs {
            files.sort_by_key(|(first, ..)| *first);
            files.dedup_by_key(|(first, ..)| *first);
            left_over.push((Hello { host, run }, files));
        }
        Ok(Self { path: path.to_owned(), folder, room, writer: Mutex::default() })
    }

    /// Runs `write` once no other is running.
    pub(super) fn exclusively<T>(&self, write: impl FnOnce() -> T) -> T {
        let _turn = self.writer.lock().unwrap_or_else(PoisonError::into_inner);
        write()
    }

    pub(super) fn create(&self, hello: &Hello, first: u64) -> io::Result<SpoolFile> {
        let path = self.path.join(format!("{:016x}-{first}.{EXTENSION}", hello.run));
        OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(&path)?;
        let file = SpoolFile { path, length: AtomicU64::new(0), room: Arc::clone(&self.room) };
        let header = [&MAGIC[..], &VERSION.to_le_bytes(), &record(hello)].concat();
        let created = file.write(&header).and_then(|()| self.folder.sync_all());
        created.inspect_err(|_| file.remove()).map(|()| file)
    }
}

impl SpoolFile {
    /// Adds the first of `batches`, and as many more as fit. Returns how many are durable.
    pub(super) fn append(&self, batches: &[NumberedBatch]) -> io::Result<usize> {
        let (mut records, mut count) = (Vec::new(), 0);
        for record in batches.iter().map(record) {
            if count > 0 && (records.len() + record.len()) as u64 > self.room.free().min(4 << 20) {
                break;
            }
            records.extend(record);
            count += 1;
        }
        self.write(&records).map(|()| count)
    }

    fn write(&self, bytes: &[u8]) -> io::Result<()> {
        if bytes.len() as u64 > self.room.free() {
            return Err(io::Error::other("it has reached --spool-size"));
        }
        let (file, length) =
            (OpenOptions::new().write(true).open(&self.path)?, self.length.load(Relaxed));
        let written = file.write_all_at(bytes, length).and_then(|()| file.sync_data());
        written.inspect_err(|_| _ = file.set_len(length))?;
        self.grow(bytes.len() as u64);
        Ok(())
    }

    /// The batch after `index` others. `last` is where the reader's last read of any file ended.
    pub(super) fn read(&self, index: u64, last: Position) -> io::Result<(NumberedBatch, Position)> {
        let read = || {
            let (file, mut position) = (File::open(&self.path)?, last);
            if index == 0 || position.batches != index {
                position = Position { batches: 0, offset: HEADER_BYTES };
                read_record::<Hello>(&file, &mut position.offset)?;
            }
            loop {
                let batch = read_record(&file, &mut position.offset)?;
                position.batches += 1;
                if position.batches > index {
                    return Ok((batch, position));
                }
            }
        };
        read().map_err(|error| io::Error::other(self.failure(&error)))
    }

    pub(super) fn remove(&self) {
        self.room.used.dec_by(self.length.swap(0, Relaxed).cast_signed());
        match fs::remove_file(&self.path) {
            Err(error) if error.kind() != ErrorKind::NotFound => {
                tracing::warn!("cannot remove {}: {error}", self.path.display());
            }
            _ => {}
        }
    }

    /// Its run, the number of its first batch and what it holds, unless it holds nothing.
    fn survey(&self) -> io::Result<Option<(Hello, u64, Spooled)>> {
        let file = File::open(&self.path)?;
        let (mut offset, mut header) = (HEADER_BYTES, [0; HEADER_BYTES as usize]);
        let start = file.read_exact_at(&mut header, 0).and_then(|()| {
            if header[..8] != MAGIC {
                return Err(io::Error::other("it is not a spool file"));
            }
            if header[8..] != VERSION.to_le_bytes() {
                return Err(io::Error::other("a later iomold wrote it"));
            }
            let hello: Hello = read_record(&file, &mut offset)?;
            Ok((hello, read_record::<NumberedBatch>(&file, &mut offset)?))
        });
        let (hello, first) = match start {
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => return Ok(None),
            start => start?,
        };
        let mut spooled = Spooled::default();
        spooled.add(&first);
        let length = file.metadata()?.len();
        while offset < length {
            match read_record(&file, &mut offset) {
                Ok(batch) => spooled.add(&batch),
                Err(error) => {
                    tracing::warn!("{}; its first {offset} bytes are sent", self.failure(&error));
                    break;
                }
            }
        }
        self.grow(length);
        Ok(Some((hello, first.number, spooled)))
    }

    fn grow(&self, bytes: u64) {
        self.length.fetch_add(bytes, Relaxed);
        self.room.used.inc_by(bytes.cast_signed());
    }

    fn failure(&self, error: &io::Error) -> String {
        let is_short = error.kind() == ErrorKind::UnexpectedEof;
        let cause = if is_short { "it is cut short".to_owned() } else { error.to_string() };
        format!("cannot read all of {}: {cause}", self.path.display())
    }
}

impl Room {
    fn free(&self) -> u64 {
        self.limit.saturating_sub(self.used.get().cast_unsigned())
    }
}

fn record(message: &impl Message) -> Vec<u8> {
    let payload = message.encode_to_vec();
    let header = [payload.len() as u32, crc32fast::hash(&payload)].map(u32::to_le_bytes);
    [header.as_flattened(), &payload].concat()
}

fn read_record<M: Message + Default>(file: &File, offset: &mut u64) -> io::Result<M> {
    let mut header = [[0; 4]; 2];
    file.read_exact_at(header.as_flattened_mut(), *offset)?;
    let [length, checksum] = header.map(u32::from_le_bytes);
    let corrupt = || io::Error::other(format!("it is corrupt at byte {offset}"));
    if !(1..=MAX_MESSAGE_BYTES).contains(&(length as usize)) {
        return Err(corrupt());
    }
    let mut payload = vec![0; length as usize];
    file.read_exact_at(&mut payload, *offset + 8)?;
    let message = M::decode(&payload[..]).ok().filter(|_| crc32fast::hash(&payload) == checksum);
    let message = message.ok_or_else(corrupt)?;
    *offset += 8 + u64::from(length);
    Ok(message)
}
