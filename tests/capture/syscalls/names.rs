//! Calls on names.

use std::{
    ffi::{CString, OsStr},
    os::unix::{ffi::OsStrExt, fs::symlink},
};

use iomold_trace::{FileFlags as Flags, FileOp::*};

use super::*;

fn inode(path: &Path) -> u64 {
    fs::metadata(path).unwrap().ino()
}

#[test]
fn an_open_has_the_true_path_the_parent_and_whether_it_created() {
    require_root!();
    let volume = Volume::new();
    let long = OsStr::from_bytes(&[0xe9; 255]);
    let (folder, link) = (volume.at("a").join(long), volume.at("link"));
    fs::create_dir_all(&folder).unwrap();
    symlink(&folder, &link).unwrap();
    let start = File::open(&link).unwrap();
    let calls = own_calls(volume.root(), || {
        let how = [(libc::O_WRONLY | libc::O_DSYNC) as u64, 0, 0];
        fs::write(link.join("./new"), "text").unwrap();
        fs::write(link.join("new"), "other").unwrap();
        syscall!(
            SYS_close,
            syscall!(SYS_openat2, start.as_raw_fd(), c"new".as_ptr(), how.as_ptr(), 24)
        );
        File::open(link.join("absent")).unwrap_err();
    });
    let (path, parent) = (folder.join("new"), Some(inode(&folder)));
    let file = Some(identity(&File::open(&path).unwrap()));
    let opens = only(&calls, Open).map(|Call { event, path, .. }| {
        (
            path.clone(),
            event.parent,
            event.file,
            event.flags,
            event.file_size,
            event.error.map(u16::from),
        )
    });
    let expected = [
        (path.clone(), parent, file, Flags::CREATED | Flags::TRUNCATE, Some(0), None),
        (path.clone(), parent, file, Flags::TRUNCATE, Some(0), None),
        (path.clone(), parent, file, Flags::DSYNC, Some(5), None),
        (folder.join("absent"), parent, None, Flags::empty(), None, Some(libc::ENOENT as u16)),
    ];
    assert_eq!(opens.collect::<Vec<_>>(), expected);
    assert_eq!(only(&calls, Close).filter(|call| call.event.file == file).count(), 3);
}

#[test]
fn calls_from_a_folders_descriptor_have_their_parent_and_names() {
    require_root!();
    let volume = Volume::new();
    let (_file, root) = (volume.file("a", 1, 0), File::open(volume.root()).unwrap());
    let (at, mut buffer) = (root.as_raw_fd(), [0_u8; 512]);
    let [a, b, c, d, key] = [c"a", c"b", c"c", c"d", c"user.key"].map(std::ffi::CStr::as_ptr);
    let whole = CString::new(volume.at("a").as_os_str().as_bytes()).unwrap();
    let calls = own_calls(volume.root(), || {
        syscall!(SYS_newfstatat, at, a, buffer.as_mut_ptr(), 0);
        syscall!(SYS_statx, at, a, 0, 0, buffer.as_mut_ptr());
        syscall!(SYS_faccessat, at, a, 0);
        syscall!(SYS_faccessat2, at, a, 0, 0);
        syscall!(SYS_fchmodat, at, a, 0o600);
        syscall!(SYS_fchownat, at, a, 1, 1, 0);
        syscall!(SYS_utimensat, at, a, 0, 0);
        syscall!(SYS_setxattr, whole.as_ptr(), key, a, 1, 0);
        syscall!(SYS_lremovexattr, whole.as_ptr(), key);
        syscall!(SYS_truncate, whole.as_ptr(), 77);
        syscall!(SYS_linkat, at, a, at, b, 0);
        syscall!(SYS_renameat2, at, b, at, c, 0);
        syscall!(SYS_unlinkat, at, c, 0);
        syscall!(SYS_symlinkat, a, at, b);
        syscall!(SYS_readlinkat, at, b, buffer.as_mut_ptr(), 512);
        syscall!(SYS_mkdirat, at, d, 0o700);
        syscall!(SYS_unlinkat, at, d, libc::AT_REMOVEDIR);
    });
    let mut expected = [Stat, Stat, Access, Access].map(|op| (op, "a", "")).to_vec();
    expected.extend([(SetAttr, "a", ""); 5]);
    expected.extend([(Truncate, "a", ""), (Link, "a", "b"), (Rename, "b", "c"), (Unlink, "c", "")]);
    expected.extend([(Symlink, "b", ""), (Readlink, "b", ""), (Mkdir, "d", ""), (Rmdir, "d", "")]);
    assert_named(&volume, &calls, &expected);
    assert_eq!(calls[9].event.offset, Some(77));
}

#[test]
#[cfg(target_arch = "x86_64")]
fn the_older_calls_mean_the_same() {
    require_root!();
    let (volume, mut buffer) = (Volume::new(), [0_u8; 512]);
    let paths = ["a", "b", "c", "d"]
        .map(|name| CString::new(volume.at(name).as_os_str().as_bytes()).unwrap());
    let [a, b, c, d] = paths.each_ref().map(|path| path.as_ptr());
    let mut calls = own_calls(volume.root(), || {
        syscall!(SYS_close, syscall!(SYS_creat, a, 0o600));
        syscall!(SYS_close, syscall!(SYS_open, a, libc::O_APPEND));
        syscall!(SYS_stat, a, buffer.as_mut_ptr());
        syscall!(SYS_lstat, a, buffer.as_mut_ptr());
        syscall!(SYS_access, a, 0);
        syscall!(SYS_chmod, a, 0o644);
        syscall!(SYS_chown, a, 1, 1);
        syscall!(SYS_lchown, a, 1, 1);
        syscall!(SYS_utime, a, 0);
        syscall!(SYS_utimes, a, 0);
        syscall!(SYS_futimesat, libc::AT_FDCWD, a, 0);
        syscall!(SYS_link, a, b);
        syscall!(SYS_rename, b, c);
        syscall!(SYS_renameat, libc::AT_FDCWD, c, libc::AT_FDCWD, b);
        syscall!(SYS_unlink, b);
        syscall!(SYS_symlink, a, b);
        syscall!(SYS_readlink, b, buffer.as_mut_ptr(), 512);
        syscall!(SYS_mkdir, d, 0o700);
        syscall!(SYS_rmdir, d);
    });
    calls.retain(|call| call.event.op != Close);
    let mut expected = [Open, Open, Stat, Stat, Access].map(|op| (op, "a", "")).to_vec();
    expected.extend([(SetAttr, "a", ""); 6]);
    expected.extend([(Link, "a", "b"), (Rename, "b", "c"), (Rename, "c", "b"), (Unlink, "b", "")]);
    expected.extend([(Symlink, "b", ""), (Readlink, "b", ""), (Mkdir, "d", ""), (Rmdir, "d", "")]);
    assert_named(&volume, &calls, &expected);
    let flags = [calls[0].event.flags, calls[1].event.flags];
    assert_eq!(flags, [Flags::CREATED | Flags::TRUNCATE, Flags::APPEND]);
}

#[track_caller]
fn assert_named(volume: &Volume, calls: &[Call], expected: &[(FileOp, &str, &str)]) {
    let name = |path: &Path| path.strip_prefix(volume.root()).unwrap_or(path).display().to_string();
    let found = calls.iter().map(|call| (call.event.op, name(&call.path), name(&call.other_path)));
    let expected = expected.iter().map(|(op, path, other)| (*op, (*path).into(), (*other).into()));
    assert_eq!(found.collect::<Vec<_>>(), expected.collect::<Vec<(_, String, String)>>());
    for Call { event, .. } in calls {
        assert_eq!((event.parent, event.error), (Some(inode(volume.root())), None));
        assert!(event.stream == calls[0].event.stream && event.latency_ns > Some(0));
    }
}

#[test]
fn a_tree_that_is_gone_before_anyone_looks_keeps_its_parents() {
    require_root!();
    let volume = Volume::new();
    fs::create_dir_all(volume.at("a/b")).unwrap();
    let _files = ["a/one", "a/b/two"].map(|name| volume.file(name, 1, 0));
    let expected = ["a/b/two", "a/one"]
        .map(|name| (volume.at(name), Some(inode(volume.at(name).parent().unwrap()))));
    let calls = calls(&in_children(volume.root()), || _ = run!("rm", "-r", volume.at("a")));
    let mut found: Vec<_> =
        only(&calls, Unlink).map(|call| (call.path.clone(), call.event.parent)).collect();
    found.sort();
    assert_eq!(found, expected);
}
