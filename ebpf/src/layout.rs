//! Where the running kernel keeps what the probes read.
//!
//! Rust probes get no CO-RE relocations. The agent looks these up in the kernel's BTF and writes
//! them into read-only data, which the verifier treats as constants: it checks each load against
//! the real type, so a wrong offset is a refused program and never a misread.

use bytemuck::{Pod, Zeroable};

/// Byte offsets of struct members, and values of enum constants.
pub trait Resolve: Pod {
    /// Fills in every field, given ways to look up a path and a constant. A path is
    /// `struct.member`, or `struct` for its size, or several such between `|` if kernels differ.
    fn resolve<E>(
        offset_of: impl Fn(&'static str) -> Result<u32, E>,
        value_of: impl Fn(&'static str) -> Result<u32, E>,
    ) -> Result<Self, E>;
}

macro_rules! layout {
    (
        $(#[$doc:meta])* $layout:ident
        offsets { $($field:ident: $path:literal,)* }
        constants { $($constant:ident: $name:literal,)* }
    ) => {
        $(#[$doc])*
        #[repr(C)]
        #[derive(Clone, Copy, Debug, Pod, Zeroable)]
        pub struct $layout {
            $(#[doc = concat!("The offset of `", $path, "`.")] pub $field: u32,)*
            $(#[doc = concat!("The value of `", $name, "`.")] pub $constant: u32,)*
        }

        impl Resolve for $layout {
            fn resolve<E>(
                offset_of: impl Fn(&'static str) -> Result<u32, E>,
                value_of: impl Fn(&'static str) -> Result<u32, E>,
            ) -> Result<Self, E> {
                let _ = &value_of;
                Ok(Self { $($field: offset_of($path)?,)* $($constant: value_of($name)?,)* })
            }
        }
    };
}

layout! {
    /// What every capture needs.
    Layout
    offsets {
        request_queue: "request.q",
        request_hardware_queue: "request.mq_hctx",
        request_opf: "request.cmd_flags",
        request_tag: "request.tag",
        request_scheduler_tag: "request.internal_tag",
        request_bytes: "request.__data_len",
        request_sector: "request.__sector",
        request_first_bio: "request.bio",
        request_last_bio: "request.biotail",
        request_start_ns: "request.start_time_ns",
        request_deadline: "request.deadline",
        hardware_queue_tags: "blk_mq_hw_ctx.tags",
        hardware_queue_scheduler_tags: "blk_mq_hw_ctx.sched_tags",
        tags_requests: "blk_mq_tags.static_rqs",
        queue_disk: "request_queue.disk",
        queue_mq_ops: "request_queue.mq_ops",
        disk_major: "gendisk.major",
        disk_minor: "gendisk.first_minor",
        disk_queue: "gendisk.queue",
        disk_sequence: "gendisk.diskseq",
        device_number: "block_device.bd_dev",
        device_start_sector: "block_device.bd_start_sect",
        device_disk: "block_device.bd_disk",
        bio_next: "bio.bi_next",
        bio_device: "bio.bi_bdev",
        bio_opf: "bio.bi_opf",
        bio_status: "bio.bi_status",
        bio_sector: "bio.bi_iter.bi_sector",
        bio_bytes: "bio.bi_iter.bi_size",
        bio_private: "bio.bi_private",
        bio_group: "bio.bi_blkg",
        group_blkcg: "blkcg_gq.blkcg",
        blkcg_cgroup: "blkcg.css.cgroup",
        task_flags: "task_struct.flags",
        task_tid: "task_struct.pid",
        task_pid: "task_struct.tgid",
        task_leader: "task_struct.group_leader",
        task_name: "task_struct.comm",
        task_cgroups: "task_struct.cgroups",
        task_thread: "task_struct.worker_private|task_struct.set_child_tid",
        thread_data: "kthread.data",
        worker_description: "worker.desc",
        registers_call: "pt_regs.orig_ax|pt_regs.syscallno",
        registers_mode: "pt_regs.cs|pt_regs.pstate",
        cgroups_unified: "css_set.dfl_cgrp",
        cgroup_node: "cgroup.kn",
        cgroup_level: "cgroup.level",
        cgroup_root: "cgroup.root",
        cgroup_parent_state: "cgroup.self.parent",
        state_cgroup: "cgroup_subsys_state.cgroup",
        root_hierarchy: "cgroup_root.hierarchy_id",
        node_id: "kernfs_node.id",
    }
    constants {
        op_read: "REQ_OP_READ",
        op_write: "REQ_OP_WRITE",
        op_flush: "REQ_OP_FLUSH",
        op_discard: "REQ_OP_DISCARD",
        op_secure_erase: "REQ_OP_SECURE_ERASE",
        op_zone_append: "REQ_OP_ZONE_APPEND",
        op_write_zeroes: "REQ_OP_WRITE_ZEROES",
        op_driver_in: "REQ_OP_DRV_IN",
        op_driver_out: "REQ_OP_DRV_OUT",
        // The first flag sits just above the operation.
        op_bits: "__REQ_FAILFAST_DEV",
        sync_bit: "__REQ_SYNC",
        meta_bit: "__REQ_META",
        fua_bit: "__REQ_FUA",
        preflush_bit: "__REQ_PREFLUSH",
        readahead_bit: "__REQ_RAHEAD",
    }
}

layout! {
    /// What hashing the content of block requests needs.
    ContentLayout
    offsets {
        bio_vectors: "bio.bi_io_vec",
        bio_index: "bio.bi_iter.bi_idx",
        bio_done: "bio.bi_iter.bi_bvec_done|bio.bi_iter.bi_offset",
        vector_size: "bio_vec",
        vector_page: "bio_vec.bv_page",
        vector_bytes: "bio_vec.bv_len",
        vector_offset: "bio_vec.bv_offset",
        page_size: "page",
    }
    constants {}
}

layout! {
    /// What the syscall layer needs.
    FileLayout
    offsets {
        argument_1: "pt_regs.di|pt_regs.orig_x0",
        argument_2: "pt_regs.si|pt_regs.regs",
        argument_3: "pt_regs.dx|pt_regs.regs",
        argument_4: "pt_regs.r10|pt_regs.regs",
        argument_5: "pt_regs.r8|pt_regs.regs",
        argument_6: "pt_regs.r9|pt_regs.regs",
        task_files: "task_struct.files",
        task_places: "task_struct.fs",
        task_namespaces: "task_struct.nsproxy",
        namespaces_mount: "nsproxy.mnt_ns",
        namespace_inode: "mnt_namespace.ns.inum",
        places_root: "fs_struct.root",
        places_working: "fs_struct.pwd",
        files_table: "files_struct.fdt",
        table_length: "fdtable.max_fds",
        table_files: "fdtable.fd",
        file_path: "file.f_path",
        file_inode: "file.f_inode",
        file_flags: "file.f_flags",
        file_mode: "file.f_mode",
        file_position: "file.f_pos",
        inode_mode: "inode.i_mode",
        inode_super: "inode.i_sb",
        inode_number: "inode.i_ino",
        inode_size: "inode.i_size",
        inode_generation: "inode.i_generation",
        super_device: "super_block.s_dev",
        super_magic: "super_block.s_magic",
        super_flags: "super_block.s_flags",
        entry_parent: "dentry.d_parent",
        entry_name: "dentry.d_name.name",
        entry_name_length: "dentry.d_name.len",
        entry_inode: "dentry.d_inode",
        entry_super: "dentry.d_sb",
        view_root: "vfsmount.mnt_root",
        mount_view: "mount.mnt",
        mount_id: "mount.mnt_id",
        mount_parent: "mount.mnt_parent",
        mount_point: "mount.mnt_mountpoint",
        area_file: "vm_area_struct.vm_file",
        area_start: "vm_area_struct.vm_start",
        area_first_page: "vm_area_struct.vm_pgoff",
        fault_address: "bpf_perf_event_data.addr",
    }
    constants {}
}

layout! {
    /// What telling file systems apart and listing mounts need.
    MountLayout
    offsets {
        super_name: "super_block.s_id",
        super_uuid: "super_block.s_uuid",
        super_type: "super_block.s_type",
        type_name: "file_system_type.name",
        namespace_root: "mnt_namespace.root",
        namespace_mounts: "mnt_namespace.nr_mounts|mnt_namespace.mounts",
        namespace_serial: "mnt_namespace.seq|mnt_namespace.ns.ns_id",
        namespace_change: "mnt_namespace.event",
        mount_namespace: "mount.mnt_ns",
        mount_children: "mount.mnt_mounts",
        mount_siblings: "mount.mnt_child",
    }
    constants {}
}

layout! {
    /// What telling btrfs's subvolumes apart needs. All zeros if the kernel has no btrfs loaded.
    BtrfsLayout
    offsets {
        inode_common: "btrfs_inode.vfs_inode",
        inode_subvolume: "btrfs_inode.root",
        subvolume_device: "btrfs_root.anon_dev",
    }
    constants {}
}

layout! {
    /// Where a file that overlayfs has mapped keeps its path in the overlay. Zero before Linux 6.7,
    /// when that was the file's own path.
    BackingLayout
    offsets {
        user_path: "backing_file.user_path",
    }
    constants {}
}

layout! {
    /// What following `io_uring` needs. A request begins with the struct of its operation.
    UringLayout
    offsets {
        request_opcode: "io_kiocb.opcode",
        request_file: "io_kiocb.file",
        request_result: "io_kiocb.cqe.res",
        transfer_offset: "io_rw.kiocb.ki_pos",
        transfer_address: "io_rw.addr",
        transfer_length: "io_rw.len",
        transfer_flags: "io_rw.flags",
        sync_offset: "io_sync.off",
        sync_length: "io_sync.len",
        sync_flags: "io_sync.flags",
    }
    constants {}
}

layout! {
    /// What the NFS tracepoints need. Most of it is in the module `sunrpc`.
    RpcLayout
    offsets {
        task_request: "rpc_task.tk_rqstp",
        task_client: "rpc_task.tk_client",
        client_program: "rpc_clnt.cl_prog",
        request_transport: "rpc_rqst.rq_xprt",
        request_attempts: "rpc_rqst.rq_ntrans",
        transport_address: "rpc_xprt.addr",
        transport_class: "rpc_xprt.xprt_class",
        class_id: "xprt_class.ident",
        transport_socket: "sock_xprt.inet",
        socket_v4: "sock_common.skc_rcv_saddr",
        socket_v6: "sock_common.skc_v6_rcv_saddr|sock_common.skc_rcv_saddr",
        served_call: "svc_rqst.rq_arg",
        served_reply: "svc_rqst.rq_res",
        served_client: "svc_rqst.rq_addr",
        served_server: "svc_rqst.rq_daddr",
        served_program: "svc_rqst.rq_prog",
        buffer_head: "xdr_buf.head",
        buffer_tail: "xdr_buf.tail",
        buffer_pages: "xdr_buf.page_len",
        buffer_length: "xdr_buf.len",
    }
    constants {}
}
