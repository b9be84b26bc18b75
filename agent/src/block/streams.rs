//! Gives each device a stream as it is first seen.

use std::ops::Range;

use foldhash::HashMap;
use iomold_ebpf::ring::UNKNOWN_DEVICE;
use iomold_trace::{MAX_STREAMS, Setting, Stream, StreamId};

use super::device::{DeviceNumber, Mounts, hidden_disk_name};

/// Describing a device takes a dozen reads of sysfs, during which no ring is drained.
const REFRESHED_AT_ONCE: usize = 8;

#[derive(Debug)]
pub(super) struct Streams {
    template: Setting,
    known: Vec<Known>,
    by_number: HashMap<DeviceNumber, (Option<u16>, StreamId)>,
    by_label: HashMap<String, StreamId>,
    /// Requests come in runs for one device.
    last_seen: Option<((DeviceNumber, u16), StreamId)>,
    unannounced: Vec<StreamId>,
    next_to_refresh: usize,
}

#[derive(Debug)]
struct Known {
    label: String,
    number: DeviceNumber,
    setting: Setting,
}

impl Streams {
    pub(super) fn new(template: Setting) -> Self {
        Self {
            template,
            known: Vec::new(),
            by_number: HashMap::default(),
            by_label: HashMap::default(),
            last_seen: None,
            unannounced: Vec::new(),
            next_to_refresh: 0,
        }
    }

    /// The stream of a device, which is looked at again if it has become another disk.
    #[inline]
    pub(super) fn of_medium(&mut self, number: DeviceNumber, medium: u16) -> StreamId {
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

    pub(super) fn of_number(&mut self, number: DeviceNumber) -> StreamId {
        match self.by_number.get(&number) {
            Some(&(_, id)) => id,
            None => self.discover(number, None),
        }
    }

    /// Adds the streams that are new or have changed.
    pub(super) fn announce(&mut self, streams: &mut Vec<Stream>) {
        let host = self.template.host.as_ref().map_or("", |host| &host.name);
        streams.extend(self.unannounced.drain(..).map(|id| {
            let Known { label, setting, .. } = &self.known[id.index()];
            Stream::new(id, format!("{host}/{label}"), setting.clone())
        }));
    }

    /// Catches up with the mounts and tuning of the next few devices.
    pub(super) fn refresh_some(&mut self) {
        let end = self.known.len().min(self.next_to_refresh + REFRESHED_AT_ONCE);
        self.refresh(self.next_to_refresh..end);
        self.next_to_refresh = if end == self.known.len() { 0 } else { end };
    }

    pub(super) fn refresh_all(&mut self) {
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
        let label = number.label().or_else(|| hidden_disk_name(medium?)).or(previous.cloned());
        let mut label = label.unwrap_or_else(|| number.to_string());
        let is_full = self.known.len() >= MAX_STREAMS - 1 && !self.by_label.contains_key(&label);
        if is_full || number.0 == UNKNOWN_DEVICE {
            "(other devices)".clone_into(&mut label);
        }

        let id = *self.by_label.entry(label).or_insert_with_key(|label| {
            self.known.push(Known { label: label.clone(), number, setting: self.template.clone() });
            StreamId(self.known.len() as u16 - 1)
        });
        let known = &mut self.known[id.index()];
        known.number = number;
        known.update(&Mounts::read());
        self.by_number.insert(number, (medium, id));
        self.unannounced.push(id);
        id
    }
}

impl Known {
    /// Returns whether the setting changed. A device that is gone or unmounted keeps what it had,
    /// because that is what its requests ran on.
    fn update(&mut self, mounts: &Mounts) -> bool {
        let is_same_device = self.number.label().as_ref() == Some(&self.label);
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
