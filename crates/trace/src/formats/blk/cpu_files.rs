//! blktrace writes `DEVICE.blktrace.CPU`, and a missing file means missing events.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::Path,
};

use crate::source::{Input, Location, Sink, cpu_file_name, cpu_files, folder_of};

/// What to call these files together, unless there are none.
pub(crate) fn name_of_set(files: &[Input]) -> Option<String> {
    match files {
        [] => None,
        [only] => Some(only.name().to_owned()),
        [first, others @ ..] => Some(format!("{} and {} more", first.name(), others.len())),
    }
}

pub(super) fn warn_of_missing(files: &[Input], sink: &mut Sink) {
    let mut sets = BTreeMap::<(&Path, &str), BTreeSet<u16>>::new();
    for path in files.iter().filter_map(|file| file.path.as_deref()) {
        if let Some((device, cpu)) = cpu_file_name(path) {
            sets.entry((folder_of(path), device)).or_default().insert(cpu);
        }
    }
    for ((folder, device), given) in sets {
        let beside = cpu_files(folder, Some(device)).unwrap_or_default();
        let beside = beside.iter().filter_map(|path| Some(cpu_file_name(path)?.1));
        let last = beside.clone().chain(given.last().copied()).max().unwrap_or(0);
        let missing: Vec<String> =
            (0..=last).filter(|cpu| !given.contains(cpu)).map(|cpu| cpu.to_string()).collect();
        if !missing.is_empty() {
            let more = if missing.len() > 12 { ", ..." } else { "" };
            let cure = if beside.count() > given.len() {
                "; name the folder to read all that are there"
            } else {
                ""
            };
            let cpus = missing[..missing.len().min(12)].join(", ");
            sink.warn(Location::Whole, format!("the file of {device} for CPU {cpus}{more} is missing, and so are its events{cure}"));
        }
    }
}
