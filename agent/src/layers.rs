//! The layers that a capture can have. A new one is added here, and nowhere else.

use iomold_ebpf::layout::Layout;
use iomold_events::Layer;

use crate::{
    Error,
    block::{self, BlockSource},
    layer::LayerSource,
    nfs::NfsLayer,
    options::Options,
    probes::Plan,
    syscall::{self, Chosen, FileSource},
};

pub(crate) fn has_block_layer(options: &Options) -> bool {
    options.layers.is_empty() || options.layers.contains(&Layer::Block)
}

/// Adds the chosen layers' probes to the plan. `btrfs_types` are those of the module, if btrfs is one.
pub(crate) fn plan<'a>(
    plan: &mut Plan<'a>,
    options: &Options,
    btrfs_types: Option<&'a [u8]>,
    chosen: &[Chosen],
) -> Result<(), Error> {
    if has_block_layer(options) {
        plan.add_hooks(block::HOOKS)?;
    }
    if options.layers.contains(&Layer::Syscall) {
        syscall::plan(plan, btrfs_types, chosen)?;
    }
    Ok(())
}

/// Their halves in user space.
pub(crate) fn open(
    options: &Options,
    layout: &Layout,
    cpus: usize,
    chosen: Vec<Chosen>,
) -> Result<Vec<Box<dyn LayerSource>>, Error> {
    let mut layers: Vec<Box<dyn LayerSource>> = Vec::new();
    if has_block_layer(options) {
        layers.push(Box::new(BlockSource::new(layout, cpus)));
    }
    if options.layers.contains(&Layer::Syscall) {
        layers.push(Box::new(FileSource::new(cpus, chosen)));
    }
    if options.layers.contains(&Layer::Nfs) {
        layers.push(Box::new(NfsLayer::load(options)?));
    }
    Ok(layers)
}
