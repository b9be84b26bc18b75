//! Chooses the syscall probes for the running kernel.

use iomold_ebpf::{
    layout::{BackingLayout, BtrfsLayout, FileLayout, MountLayout, UringLayout},
    mounts::MAX_NAMESPACES,
};

use super::{Chosen, folders, mount_table};
use crate::{
    Error, calls,
    error::During,
    host,
    probes::{Hook, Plan, Role},
};

const HOOKS: &[Hook] = &[
    Hook::btf("task_newtask", &["task_struct"], Role::Ends),
    Hook::btf("sys_exit", &["pt_regs", ""], Role::Ends),
    Hook::btf("sys_enter", &["pt_regs", ""], Role::Begins),
    Hook::major_faults("major_fault"),
];

/// `btrfs_types` are those of the module, if btrfs is one.
pub(crate) fn plan<'a>(
    plan: &mut Plan<'a>,
    btrfs_types: Option<&'a [u8]>,
    chosen: &[Chosen],
) -> Result<(), Error> {
    let mut layout: FileLayout = plan.add_layout("FILE_LAYOUT")?;
    if cfg!(target_arch = "aarch64") {
        // These are elements of one array there, which a member's path cannot name.
        let FileLayout { argument_2, argument_3, argument_4, argument_5, argument_6, .. } =
            &mut layout;
        for (index, at) in (1..).zip([argument_2, argument_3, argument_4, argument_5, argument_6]) {
            *at += 8 * index;
        }
        plan.set("FILE_LAYOUT", &layout);
    }
    plan.add_hooks(HOOKS)?;
    plan_file_systems(plan, btrfs_types, chosen)?;
    plan.set("ROOT", &mount_table::root().during("look at the root folder")?);
    plan.set("TABLE", &calls::table());
    plan.set("FAULT_ADDRESS_AT", &layout.fault_address);
    plan.set("PAGE_SHIFT", &rustix::param::page_size().ilog2());
    plan.size_map("THREADS", 1 << 16);

    let submission = |name| {
        [
            Hook::raw("io_uring_complete", Role::Ends).run_by("uring_complete"),
            Hook::raw(name, Role::Begins).run_by("uring_submit"),
        ]
    };
    let uring = plan.add_layout::<UringLayout>("URING_LAYOUT").and_then(|_| {
        plan.add_hooks(&submission("io_uring_submit_req"))
            .or_else(|_| plan.add_hooks(&submission("io_uring_submit_sqe")))
    });
    if let Err(Error::KernelLacks { missing }) = uring {
        tracing::warn!("io_uring is not captured: this kernel has no {missing}");
    }
    Ok(())
}

fn plan_file_systems<'a>(
    plan: &mut Plan<'a>,
    btrfs_types: Option<&'a [u8]>,
    chosen: &[Chosen],
) -> Result<(), Error> {
    plan.add_layout::<MountLayout>("MOUNT_LAYOUT")?;
    plan.size_map("LISTED", MAX_NAMESPACES);
    // Older kernels lack it, and do not need it.
    let _ = plan.add_layout::<BackingLayout>("BACKING_LAYOUT");

    if let Some(types) = btrfs_types {
        plan.add_module(types)?;
    }
    if plan.add_layout::<BtrfsLayout>("BTRFS_LAYOUT").is_err() {
        let cause = "this kernel has no BTF for btrfs, so its subvolumes cannot be told apart";
        if let Some(chosen) = chosen.iter().find(|chosen| chosen.is_on_btrfs) {
            return Err(Error::BadTarget { path: chosen.path.clone(), problem: cause.to_owned() });
        }
        if host::mounts().iter().any(|mount| mount.fs_type == "btrfs") {
            tracing::warn!("{cause}");
        }
    }
    if let Some(error) = folders::obstacle() {
        tracing::warn!(
            "links in the paths of calls will not be followed, because openat2 fails: {error}; \
             a service's RestrictSUIDSGID forbids it"
        );
    }
    Ok(())
}
