//! What the numbers of file systems stand for. The kernel hands them out again after an unmount.

use foldhash::HashMap;
use iomold_ebpf::mounts::Superblock;
use iomold_events::{Device, FileSystem};

use crate::{
    device::{DeviceNumber, Mounts, file_system, source_of},
    host,
};

/// The latest word on each number.
#[derive(Debug, Default)]
pub(crate) struct FileSystems(HashMap<DeviceNumber, Meaning>);

#[derive(Clone, Debug, PartialEq, Eq)]
struct Meaning {
    /// The file system's own number, where the key is a subvolume's.
    number: DeviceNumber,
    identity: Option<u64>,
    kind: String,
    /// The kernel's name for it, which is its disk's if it has one.
    name: Option<String>,
}

#[derive(Debug)]
pub(crate) struct Description {
    /// It holds no path: `ext4:sda1`, or `tmpfs:0:24`.
    pub(crate) label: String,
    /// Tells it from others of that label. It is unknown until a call has touched it.
    pub(crate) identity: Option<u64>,
    /// The device that it is on.
    pub(crate) device: Option<Device>,
}

impl FileSystems {
    /// Returns whether that is news.
    pub(crate) fn accept(&mut self, superblock: &Superblock) -> bool {
        let meaning = Meaning {
            number: DeviceNumber(superblock.file_system),
            identity: Some(superblock.identity),
            kind: text(&superblock.kind),
            name: Some(text(&superblock.name)),
        };
        let mut is_news = false;
        for number in [DeviceNumber(superblock.device), meaning.number] {
            is_news |= self.0.insert(number, meaning.clone()).as_ref() != Some(&meaning);
        }
        is_news
    }

    /// For one that the probes have not listed. Returns whether that is news.
    pub(crate) fn accept_mounted(&mut self, number: DeviceNumber, kind: &str) -> bool {
        // A mount table adds a subtype, as in `fuse.sshfs`.
        let is_news = !self.kind(number).is_some_and(|known| kind.starts_with(known));
        if is_news {
            self.0.insert(
                number,
                Meaning { number, identity: None, kind: kind.to_owned(), name: None },
            );
        }
        is_news
    }

    /// Its type, such as `ext4`.
    pub(crate) fn kind(&self, number: DeviceNumber) -> Option<&str> {
        self.0.get(&number).map(|meaning| meaning.kind.as_str())
    }

    /// `number` may be a subvolume's.
    pub(crate) fn describe(&self, number: DeviceNumber) -> Description {
        let (meaning, kind) = (self.0.get(&number), self.kind(number));
        let number = meaning.map_or(number, |meaning| meaning.number);
        // It may be mounted only in another namespace, or have made way for another by now.
        let mount = host::mounts().into_iter().find(|mount| {
            mount.majmin.parse() == Ok(number)
                && kind.is_none_or(|kind| mount.fs_type.starts_with(kind))
        });
        let named = || DeviceNumber::named(meaning?.name.as_ref()?);
        let source = mount.as_ref().and_then(source_of).or_else(named).unwrap_or(number);
        let found = match (&mount, kind) {
            (Some(mount), _) => Some(file_system(mount)),
            (None, Some(kind)) => Some(FileSystem { r#type: kind.to_owned(), options: Vec::new() }),
            (None, None) => None,
        };

        let kind = found.as_ref().map_or("files", |found| &found.r#type);
        let label = format!("{kind}:{}", source.label().unwrap_or_else(|| number.to_string()));
        let mut device = source.describe(&Mounts::default());
        if let Some(found) = found {
            device.get_or_insert_default().file_systems = vec![found];
        }
        Description { label, identity: meaning.and_then(|meaning| meaning.identity), device }
    }
}

fn text(padded: &[u8]) -> String {
    String::from_utf8_lossy(padded.split(|byte| *byte == 0).next().unwrap_or_default()).into_owned()
}
