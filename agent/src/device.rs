//! Block devices, as sysfs describes them.

use std::{
    fmt, fs,
    path::{Path, PathBuf},
    str::FromStr,
};

use iomold_events::{Device, FileSystem};
use procfs::process::MountInfo;

use crate::host;

/// A device number as the kernel packs it, which is not how `stat` does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct DeviceNumber(pub(crate) u32);

impl DeviceNumber {
    const MINOR_BITS: u32 = 20;

    pub(crate) fn from_user(number: u64) -> Self {
        Self(rustix::fs::major(number) << Self::MINOR_BITS | rustix::fs::minor(number))
    }

    /// From its name under `/dev`.
    pub(crate) fn named(name: &str) -> Option<Self> {
        attribute(&Path::new("/sys/class/block").join(name.replace('/', "!")), "dev")
    }

    fn major(self) -> u32 {
        self.0 >> Self::MINOR_BITS
    }

    fn minor(self) -> u32 {
        self.0 & ((1 << Self::MINOR_BITS) - 1)
    }

    fn folder(self) -> PathBuf {
        PathBuf::from(format!("/sys/dev/block/{self}"))
    }

    /// Its name under `/dev`, if it exists.
    pub(crate) fn kernel_name(self) -> Option<String> {
        Some(fs::read_link(self.folder()).ok()?.file_name()?.to_string_lossy().replace('!', "/"))
    }

    /// What people call it. A volume's own name outlives a reboot, and `dm-3` does not.
    pub(crate) fn label(self) -> Option<String> {
        attribute(&self.folder(), "dm/name").or_else(|| self.kernel_name())
    }

    pub(crate) fn disk_of_partition(self) -> Option<Self> {
        self.folder().join("partition").exists().then(|| attribute(&self.folder(), "../dev"))?
    }

    pub(crate) fn describe(self, mounts: &Mounts) -> Option<Device> {
        let disk = self.disk_of_partition().unwrap_or(self).folder();
        let switch = |name: &str| attribute::<u8>(&disk, name).map(|value| value != 0);
        let schedulers: Option<String> = attribute(&disk, "queue/scheduler");
        let bio_based = !disk.join("mq").exists();
        Some(Device {
            name: self.kernel_name()?,
            major: self.major(),
            minor: self.minor(),
            model: attribute(&disk, "device/model"),
            capacity_bytes: attribute::<u64>(&self.folder(), "size").map(|sectors| sectors * 512),
            logical_block_bytes: attribute(&disk, "queue/logical_block_size"),
            physical_block_bytes: attribute(&disk, "queue/physical_block_size"),
            max_request_bytes: attribute::<u64>(&disk, "queue/max_sectors_kb")
                .map(|kib| kib * 1024),
            rotational: switch("queue/rotational"),
            bio_based: Some(bio_based),
            scheduler: schedulers.as_deref().filter(|_| !bio_based).map(selected),
            queue_limit: attribute(&disk, "queue/nr_requests").filter(|_| !bio_based),
            write_cache: attribute::<String>(&disk, "queue/write_cache")
                .map(|mode| mode == "write back"),
            supports_fua: switch("queue/fua"),
            file_systems: mounts.on(self),
            disk: self.disk_of_partition().and_then(Self::kernel_name),
        })
    }
}

/// The file systems that are mounted from block devices, each once, with its device and disk.
#[derive(Default)]
pub(crate) struct Mounts(Vec<([DeviceNumber; 2], FileSystem)>);

impl Mounts {
    pub(crate) fn read() -> Self {
        let mut by_device = foldhash::HashMap::default();
        for mount in host::mounts() {
            if let Some(device) = source_of(&mount) {
                // Later mounts of one device are binds of the first.
                by_device.entry(device).or_insert_with(|| file_system(&mount));
            }
        }
        let with_disk = |(device, found): (DeviceNumber, _)| {
            ([device, device.disk_of_partition().unwrap_or(device)], found)
        };
        let mut mounts: Vec<_> = by_device.into_iter().map(with_disk).collect();
        mounts.sort_by_key(|([device, _], _)| device.0);
        Self(mounts)
    }

    fn on(&self, device: DeviceNumber) -> Vec<FileSystem> {
        self.0
            .iter()
            .filter(|(devices, _)| devices.contains(&device))
            .map(|(_, found)| found.clone())
            .collect()
    }
}

/// The paths of a multipath `NVMe` disk have no device file, and can only be told by their medium.
pub(crate) fn hidden_disk_name(medium: u16) -> Option<String> {
    let is_it = |disk: &PathBuf| {
        attribute(disk, "hidden") == Some(1_u8)
            && attribute::<u64>(disk, "diskseq").map(|n| n as u16) == Some(medium)
    };
    let disk = fs::read_dir("/sys/block").ok()?.flatten().map(|entry| entry.path()).find(is_it)?;
    Some(disk.file_name()?.to_string_lossy().into_owned())
}

impl FromStr for DeviceNumber {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        let (major, minor) = text.split_once(':').ok_or(())?;
        let number = |part: &str| part.parse::<u32>().map_err(drop);
        Ok(Self(number(major)? << Self::MINOR_BITS | number(minor)?))
    }
}

impl fmt::Display for DeviceNumber {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}:{}", self.major(), self.minor())
    }
}

/// The disks, partitions and volumes that have a size, by name.
pub(crate) fn present_devices() -> Vec<Device> {
    let mounts = Mounts::read();
    let entries = fs::read_dir("/sys/dev/block").into_iter().flatten().flatten();
    let numbers =
        entries.filter_map(|entry| entry.file_name().to_str()?.parse::<DeviceNumber>().ok());
    let mut devices: Vec<Device> = numbers.filter_map(|number| number.describe(&mounts)).collect();
    devices.retain(|device| device.capacity_bytes() > 0);
    devices.sort_by(|a, b| a.name.cmp(&b.name));
    devices
}

fn attribute<T: FromStr>(folder: &Path, name: &str) -> Option<T> {
    fs::read_to_string(folder.join(name)).ok()?.trim().parse().ok()
}

/// The one in brackets, from a list such as `[none] kyber`.
fn selected(choices: &str) -> String {
    choices.split(['[', ']']).nth(1).unwrap_or(choices).to_owned()
}

pub(crate) fn source_of(mount: &MountInfo) -> Option<DeviceNumber> {
    use std::os::unix::fs::MetadataExt;

    let number: DeviceNumber = mount.majmin.parse().ok()?;
    if number.major() != 0 {
        return Some(number);
    }
    // btrfs reports a made-up number, and only its source names a device.
    let source = mount.mount_source.as_ref().filter(|source| source.starts_with("/dev/"))?;
    Some(DeviceNumber::from_user(fs::metadata(source).ok()?.rdev()))
}

pub(crate) fn file_system(mount: &MountInfo) -> FileSystem {
    // A service's sandbox makes its own view of a mount read-only, so the superblock decides.
    let own = mount.mount_options.iter().filter(|(name, _)| !matches!(name.as_str(), "ro" | "rw"));
    let options = own.chain(&mount.super_options).map(|option| match option {
        (name, Some(value)) => format!("{name}={value}"),
        (name, None) => name.clone(),
    });
    let mut options: Vec<String> = options.filter(|option| !option.contains('/')).collect();
    options.sort();
    options.dedup();
    FileSystem { r#type: mount.fs_type.clone(), options }
}
