//! Gives each device, file system and pair of NFS peers a stream as it is first seen, and keeps its losses.

use std::ops::Range;

use foldhash::HashMap;
use iomold_ebpf::{
    mounts::Superblock,
    ring::{Drops, UNKNOWN_DEVICE},
    syscall::FILE_LAYER,
};
use iomold_events::{Batch, Layer, Loss, MAX_STREAMS, Setting, Stream, StreamId};
use iomold_nfs::Peers;

use crate::{
    device::{DeviceNumber, Mounts, hidden_disk_name},
    file_systems::{Description, FileSystems},
};

/// Describing a device takes a dozen reads of sysfs, during which no ring is drained.
const REFRESHED_AT_ONCE: usize = 8;
/// File systems that follow one another under one label get a stream each, up to this many. A host
/// that keeps starting containers would otherwise use up all streams.
const MAX_NAMESAKES: usize = 16;

#[derive(Debug)]
pub(crate) struct Streams {
    template: Setting,
    known: Vec<Known>,
    by_number: HashMap<DeviceNumber, (Option<u16>, StreamId)>,
    by_peers: HashMap<Option<Peers>, StreamId>,
    by_label: HashMap<String, StreamId>,
    file_systems: FileSystems,
    /// Requests come in runs for one device.
    last_seen: Option<((DeviceNumber, u16), StreamId)>,
    unannounced: Vec<StreamId>,
    next_to_refresh: usize,
    losses: Vec<Loss>,
}

#[derive(Debug)]
struct Known {
    label: String,
    layer: Layer,
    number: DeviceNumber,
    /// A file system's, once it is known.
    identity: Option<u64>,
    setting: Setting,
}

impl Streams {
    pub(crate) fn new(template: Setting) -> Self {
        Self {
            template,
            known: Vec::new(),
            by_number: HashMap::default(),
            by_peers: HashMap::default(),
            by_label: HashMap::default(),
            file_systems: FileSystems::default(),
            last_seen: None,
            unannounced: Vec::new(),
            next_to_refresh: 0,
            losses: Vec::new(),
        }
    }

    /// The stream of a device, which is looked at again if it has become another disk.
    #[inline]
    pub(crate) fn of_medium(&mut self, number: DeviceNumber, medium: u16) -> StreamId {
        match self.last_seen {
            Some((key, id)) if key == (number, medium) => id,
            _ => self.look_up(number, medium),
        }
    }

    fn look_up(&mut self, number: DeviceNumber, medium: u16) -> StreamId {
        let id = match self.by_number.get(&number) {
            Some(&(known, id)) if known == Some(medium) => id,
            _ => self.discover(number, Some(medium)),
        };
        self.last_seen = Some(((number, medium), id));
        id
    }

    pub(crate) fn of_number(&mut self, number: DeviceNumber) -> StreamId {
        match self.by_number.get(&number) {
            Some(&(_, id)) => id,
            None => self.discover(number, None),
        }
    }

    #[inline]
    pub(crate) fn of_file_system(&mut self, number: DeviceNumber) -> StreamId {
        self.of_number(DeviceNumber(number.0 | FILE_LAYER))
    }

    /// From now on its number may stand for another stream.
    pub(crate) fn accept_superblock(&mut self, superblock: &Superblock) {
        if self.file_systems.accept(superblock) {
            for device in [superblock.device, superblock.file_system] {
                self.by_number.remove(&DeviceNumber(device | FILE_LAYER));
            }
        }
    }

    /// Likewise, from a mount table.
    pub(crate) fn accept_mounted(&mut self, number: DeviceNumber, kind: &str) {
        if self.file_systems.accept_mounted(number, kind) {
            self.by_number.remove(&DeviceNumber(number.0 | FILE_LAYER));
        }
    }

    pub(crate) fn file_systems(&self) -> &FileSystems {
        &self.file_systems
    }

    /// With no peers, the stream for those that are unknown or too many.
    pub(crate) fn of_peers(&mut self, peers: Option<Peers>) -> StreamId {
        if let Some(id) = self.by_peers.get(&peers) {
            return *id;
        }
        if peers.is_some() && self.is_full() {
            return self.of_peers(None);
        }
        let (id, label) = (
            StreamId(self.known.len() as u16),
            peers.map_or("(other NFS peers)".to_owned(), |peers| peers.to_string()),
        );
        let setting = Setting { filtered_by_submitter: false, ..self.template.clone() };
        self.known.push(Known {
            label,
            layer: Layer::Nfs,
            number: DeviceNumber(UNKNOWN_DEVICE),
            identity: None,
            setting,
        });
        self.by_peers.insert(peers, id);
        self.unannounced.push(id);
        id
    }

    /// Each layer keeps room for its stream of all the others.
    fn is_full(&self) -> bool {
        self.known.len() >= MAX_STREAMS - Layer::ALL.len()
    }

    pub(crate) fn add_loss(&mut self, loss: Loss) {
        self.losses.push(loss);
    }

    /// `device` is marked if the drops were its file system's.
    pub(crate) fn lose(&mut self, device: u32, Drops { requests, details }: Drops, time_ns: u64) {
        let stream = self.of_number(DeviceNumber(device));
        self.losses.push(Loss { stream, time_ns, requests, details });
    }

    /// For one whose path did not all get through.
    pub(crate) fn lose_call(&mut self, device: u32, time_ns: u64) {
        self.lose(device | FILE_LAYER, Drops { requests: 1, details: 0 }, time_ns);
    }

    /// Adds the streams that are new or have changed, and the losses.
    pub(crate) fn announce(&mut self, batch: &mut Batch) {
        batch.losses.append(&mut self.losses);
        let host = self.template.host.as_ref().map_or("", |host| &host.name);
        batch.streams.extend(self.unannounced.drain(..).map(|id| {
            let Known { label, setting, layer, .. } = &self.known[id.index()];
            Stream::new(id, format!("{host}/{label}"), setting.clone()).at(*layer)
        }));
    }

    /// Catches up with the mounts and tuning of the next few devices.
    pub(crate) fn refresh_some(&mut self) {
        let end = self.known.len().min(self.next_to_refresh + REFRESHED_AT_ONCE);
        self.refresh(self.next_to_refresh..end);
        self.next_to_refresh = if end == self.known.len() { 0 } else { end };
    }

    pub(crate) fn refresh_all(&mut self) {
        self.refresh(0..self.known.len());
    }

    fn refresh(&mut self, indices: Range<usize>) {
        let mounts = Mounts::read();
        self.unannounced.extend(
            indices
                .filter(|index| self.known[*index].update(&mounts))
                .map(|index| StreamId(index as u16)),
        );
    }

    #[cold]
    fn discover(&mut self, number: DeviceNumber, medium: Option<u16>) -> StreamId {
        let previous = self.by_number.get(&number).map(|(_, id)| &self.known[id.index()].label);
        let (is_files, bare) = (number.0 & FILE_LAYER != 0, DeviceNumber(number.0 & !FILE_LAYER));
        let (mut label, mut identity, mut device) = if is_files {
            let Description { label, identity, device } = self.file_systems.describe(bare);
            (self.label_among_namesakes(&label, identity), identity, device)
        } else {
            let label = number.label().or_else(|| hidden_disk_name(medium?)).or(previous.cloned());
            (label.unwrap_or_else(|| number.to_string()), None, None)
        };
        let is_full = self.is_full() && !self.by_label.contains_key(&label);
        if is_full || bare.0 == UNKNOWN_DEVICE {
            (if is_files { "(other file systems)" } else { "(other devices)" })
                .clone_into(&mut label);
            (identity, device) = (None, None);
        }

        let id = *self.by_label.entry(label).or_insert_with_key(|label| {
            let layer = if is_files { Layer::Syscall } else { Layer::Block };
            self.known.push(Known {
                label: label.clone(),
                layer,
                number,
                identity,
                setting: self.template.clone(),
            });
            StreamId(self.known.len() as u16 - 1)
        });
        let known = &mut self.known[id.index()];
        (known.number, known.identity) = (number, identity.or(known.identity));
        known.setting.device = device.or(known.setting.device.take());
        known.update(&Mounts::read());
        self.by_number.insert(number, (medium, id));
        self.unannounced.push(id);
        id
    }

    /// `label` for the first file system that has had it, and `label#2` for the next.
    fn label_among_namesakes(&self, label: &str, identity: Option<u64>) -> String {
        for place in 1..=MAX_NAMESAKES {
            let numbered = if place == 1 { label.to_owned() } else { format!("{label}#{place}") };
            let holder =
                self.by_label.get(&numbered).and_then(|id| self.known[id.index()].identity);
            if holder.zip(identity).is_none_or(|(holder, identity)| holder == identity) {
                return numbered;
            }
        }
        format!("{label}#later")
    }
}

impl Known {
    /// Returns whether the setting changed. A device that is gone or unmounted keeps what it had,
    /// because that is what its requests ran on.
    fn update(&mut self, mounts: &Mounts) -> bool {
        let is_same_device =
            self.layer == Layer::Block && self.number.label().as_ref() == Some(&self.label);
        let Some(mut device) = self.number.describe(mounts).filter(|_| is_same_device) else {
            return false;
        };
        if let Some(old) = &self.setting.device {
            if device.file_systems.is_empty() {
                device.file_systems.clone_from(&old.file_systems);
            }
            if device.capacity_bytes == Some(0) || device == *old {
                return false;
            }
        }
        self.setting.device = Some(device);
        true
    }
}
