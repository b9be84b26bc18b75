//! The bytes of one input: found, opened, counted and decompressed.

use std::{
    fmt,
    fs::{self, File},
    io::{self, BufReader, Cursor, Read, Seek},
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use super::{Location, ReadError};

/// How much is looked at to tell what an input is.
const HEAD_BYTES: usize = 64 << 10;
const MAX_COMPRESSION_LAYERS: usize = 3;
const MAX_XZ_MEMORY: u64 = 256 << 20;

type Bytes = Box<dyn Read + Send>;

/// How far inputs have been read, in bytes as stored.
#[derive(Clone, Debug, Default)]
pub struct Progress(Vec<(Arc<AtomicU64>, Option<u64>)>);

impl Progress {
    /// Follows `inputs`.
    pub fn of(inputs: &[Input]) -> Self {
        Self(inputs.iter().map(|input| (Arc::clone(&input.consumed), input.length)).collect())
    }

    /// Bytes read so far.
    pub fn done(&self) -> u64 {
        self.0.iter().map(|(consumed, _)| consumed.load(Relaxed)).sum()
    }

    /// Bytes in all, unless an input is a pipe.
    pub fn total(&self) -> Option<u64> {
        self.0.iter().map(|(_, length)| *length).sum()
    }
}

/// An opened file or pipe. Reading it gives its content, decompressed.
pub struct Input {
    name: String,
    pub(crate) path: Option<PathBuf>,
    head: Cursor<Vec<u8>>,
    rest: Bytes,
    /// An error met while reading the head, which belongs after it.
    failure: Option<io::Error>,
    /// The file itself, if its bytes are the content and it can seek.
    plain: Option<File>,
    consumed: Arc<AtomicU64>,
    length: Option<u64>,
}

impl Input {
    /// Opens a file, or stdin for `-`. A folder stands for the per-CPU blktrace files in it, and
    /// `sda` for `sda.blktrace.*` if there is no such file.
    pub fn open(path: &Path) -> Result<Vec<Self>, ReadError> {
        let fail = |cause: &dyn fmt::Display| {
            ReadError::new(&path.to_string_lossy(), Location::Whole, cause)
        };
        if path == Path::new("-") {
            return Ok(vec![Self::from_reader("stdin", io::stdin())?]);
        }
        let files = match fs::metadata(path) {
            Ok(found) if found.is_dir() => {
                let files = cpu_files(path, None).map_err(|error| fail(&error))?;
                if files.is_empty() {
                    return Err(fail(
                        &"this folder has no *.blktrace.N files; name the files themselves",
                    ));
                }
                files
            }
            Ok(_) => vec![path.to_owned()],
            Err(error) => {
                let files =
                    cpu_files(folder_of(path), path.file_name().and_then(|name| name.to_str()));
                files.ok().filter(|files| !files.is_empty()).ok_or_else(|| fail(&error))?
            }
        };
        files.into_iter().map(Self::from_file).collect()
    }

    /// Reads from anything else. `name` is for messages.
    pub fn from_reader(name: &str, reader: impl Read + Send + 'static) -> Result<Self, ReadError> {
        Self::new(name, Box::new(reader), None)
    }

    /// What messages call it.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The first 64 KiB of the content, or all of it.
    pub fn head(&self) -> &[u8] {
        self.head.get_ref()
    }

    pub(crate) fn is_all_in_head(&self) -> bool {
        self.head().len() < HEAD_BYTES
    }

    pub(crate) fn error(&self, cause: impl fmt::Display) -> ReadError {
        match &self.failure {
            Some(failure) => ReadError::new(&self.name, Location::Whole, failure),
            None => ReadError::new(&self.name, Location::Whole, cause),
        }
    }

    /// Passes the content through `decoder`.
    pub(crate) fn decoded(
        self,
        decoder: impl FnOnce(Bytes) -> io::Result<Bytes>,
    ) -> Result<Self, ReadError> {
        let (name, path, consumed, length) =
            (self.name.clone(), self.path.clone(), Arc::clone(&self.consumed), self.length);
        let rest = decoder(Box::new(self))
            .map_err(|error| ReadError::new(&name, Location::Whole, error))?;
        Ok(Self::with_head(name, rest, path, consumed, length))
    }

    /// For a reader that takes the file itself: it sets the progress to so many parts of so many.
    pub(crate) fn progress_setter(&self) -> impl Fn(usize, usize) + Send + use<> {
        let (consumed, length) = (Arc::clone(&self.consumed), self.length.unwrap_or(0));
        move |done, all| _ = consumed.fetch_max(length / all.max(1) as u64 * done as u64, Relaxed)
    }

    /// The content as a file that can seek, copied to a temporary one if need be.
    pub(crate) fn into_file(mut self) -> io::Result<File> {
        let mut file = if let Some(file) = self.plain.take() {
            file
        } else {
            let mut copy = tempfile::tempfile()?;
            io::copy(&mut self, &mut copy)?;
            copy
        };
        file.rewind()?;
        Ok(file)
    }

    fn from_file(path: PathBuf) -> Result<Self, ReadError> {
        let name = path.to_string_lossy().into_owned();
        let fail = |error: io::Error| ReadError::new(&name, Location::Whole, error);
        let file = File::open(&path).map_err(fail)?;
        let metadata = file.metadata().map_err(fail)?;
        let is_parquet = metadata.is_file() && starts_with(&file, *b"PAR1");
        let plain = is_parquet.then(|| file.try_clone()).transpose().map_err(fail)?;
        let mut input =
            Self::new(&name, Box::new(file), metadata.is_file().then_some(metadata.len()))?;
        (input.path, input.plain) = (Some(path), plain);
        Ok(input)
    }

    fn new(name: &str, bytes: Bytes, length: Option<u64>) -> Result<Self, ReadError> {
        let consumed = Arc::new(AtomicU64::new(0));
        let counted = Box::new(Counted(bytes, Arc::clone(&consumed)));
        let mut input = Self::with_head(name.to_owned(), counted, None, consumed, length);
        for _ in 0..=MAX_COMPRESSION_LAYERS {
            match decompressor_for(input.head()) {
                Some(decompressor) => input = input.decoded(decompressor)?,
                None => return Ok(input),
            }
        }
        Err(input.error(format!("it is compressed more than {MAX_COMPRESSION_LAYERS} times over")))
    }

    fn with_head(
        name: String,
        mut rest: Bytes,
        path: Option<PathBuf>,
        consumed: Arc<AtomicU64>,
        length: Option<u64>,
    ) -> Self {
        let mut head = Vec::new();
        let failure = rest.by_ref().take(HEAD_BYTES as u64).read_to_end(&mut head).err();
        Self { name, path, head: Cursor::new(head), rest, failure, plain: None, consumed, length }
    }
}

impl Read for Input {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self.head.read(buffer)? {
            0 if !buffer.is_empty() => {
                self.failure.take().map_or_else(|| self.rest.read(buffer), Err)
            }
            bytes => Ok(bytes),
        }
    }
}

impl fmt::Debug for Input {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_tuple("Input").field(&self.name).finish()
    }
}

fn starts_with<const N: usize>(file: &File, magic: [u8; N]) -> bool {
    let mut found = [0; N];
    std::os::unix::fs::FileExt::read_exact_at(file, &mut found, 0).is_ok() && found == magic
}

/// Each of these reads a concatenation of compressed streams to its end.
fn decompressor_for(head: &[u8]) -> Option<fn(Bytes) -> io::Result<Bytes>> {
    Some(match head {
        [0x1f, 0x8b, 8, ..] => {
            |bytes| Ok(Box::new(Named("gzip", flate2::read::MultiGzDecoder::new(bytes))))
        }
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
            |bytes| Ok(Box::new(Named("zstd", zstd::Decoder::new(bytes)?)))
        }
        [b'B', b'Z', b'h', b'1'..=b'9', ..] => {
            |bytes| Ok(Box::new(Named("bzip2", bzip2::read::MultiBzDecoder::new(bytes))))
        }
        [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => |bytes| {
            let stream = liblzma::stream::Stream::new_stream_decoder(
                MAX_XZ_MEMORY,
                liblzma::stream::CONCATENATED,
            )?;
            Ok(Box::new(Named(
                "xz",
                liblzma::bufread::XzDecoder::new_stream(BufReader::new(bytes), stream),
            )))
        },
        _ => return None,
    })
}

/// Says which decompressor an error comes from.
struct Named<R>(&'static str, R);

impl<R: Read> Read for Named<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.1.read(buffer).map_err(|error| {
            io::Error::other(format!("its {} data is cut short or damaged ({error})", self.0))
        })
    }
}

struct Counted(Bytes, Arc<AtomicU64>);

impl Read for Counted {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            match self.0.read(buffer) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                outcome => {
                    return outcome.inspect(|bytes| _ = self.1.fetch_add(*bytes as u64, Relaxed));
                }
            }
        }
    }
}

pub(crate) fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// The per-CPU blktrace files in `folder`, of one device or all, by device and CPU.
pub(crate) fn cpu_files(folder: &Path, only: Option<&str>) -> io::Result<Vec<PathBuf>> {
    let mut files: Vec<PathBuf> =
        fs::read_dir(folder)?.map(|entry| Ok(entry?.path())).collect::<io::Result<_>>()?;
    files.retain(|file| {
        cpu_file_name(file).is_some_and(|(device, _)| only.is_none_or(|only| only == device))
    });
    files.sort_by(|a, b| cpu_file_name(a).cmp(&cpu_file_name(b)));
    Ok(files)
}

/// The device and CPU in a file's name, which may end in a compressor's extension.
pub(crate) fn cpu_file_name(path: &Path) -> Option<(&str, u16)> {
    let (device, rest) = path.file_name()?.to_str()?.rsplit_once(".blktrace.")?;
    let (cpu, extension) = rest.split_once('.').unwrap_or((rest, ""));
    let is_known = ["", "gz", "zst", "bz2", "xz"].contains(&extension);
    Some((device, cpu.parse().ok().filter(|_| is_known && !device.starts_with("._"))?))
}
