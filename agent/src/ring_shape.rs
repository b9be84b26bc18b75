//! How long each CPU's ring is.

use iomold_ebpf::ring::Slot;

use crate::{Error, error::During};

/// How long each possible CPU's ring is.
#[derive(Clone, Debug)]
pub(crate) struct Shape(pub(crate) Vec<u32>);

impl Shape {
    /// For probes that do not use the rings.
    pub(crate) fn least() -> Result<Self, Error> {
        Self::new(Some(4096))
    }

    pub(crate) fn new(bytes_per_cpu: Option<u64>) -> Result<Self, Error> {
        // A virtual machine may have room for a hundred CPUs that it will never be given.
        const OFFLINE_SLOTS: u32 = 1024;
        let possible = aya::util::nr_cpus().map_err(|(_, error)| error).during("count the CPUs")?;
        let online =
            aya::util::online_cpus().map_err(|(_, error)| error).during("list the CPUs")?;
        let bytes = bytes_per_cpu.unwrap_or(((16 << 20) / online.len() as u64).max(1 << 20));
        if !(4 << 10..=256 << 20).contains(&bytes) {
            return Err(Error::BadBufferSize { bytes });
        }
        let slots = 1 << (bytes / size_of::<Slot>() as u64).ilog2();
        Ok(Self(
            (0..possible as u32)
                .map(|cpu| if online.contains(&cpu) { slots } else { OFFLINE_SLOTS })
                .collect(),
        ))
    }

    pub(crate) fn cpus(&self) -> usize {
        self.0.len()
    }

    pub(crate) fn total_slots(&self) -> u32 {
        self.0.iter().copied().fold(0, u32::saturating_add)
    }
}
