//! Gives each operation of a COMPOUND its files. They act on a current and a saved handle, whose
//! values and attributes may show only in later operations.

#[allow(clippy::wildcard_imports, reason = "it names most of the operations")]
use super::shapes::*;
use crate::{Operation, Procedure};

#[derive(Clone, Copy, Default)]
struct Known {
    handle: Option<u64>,
    size: Option<u64>,
    is_folder: bool,
}

/// Places in a list of [`Known`], where the first is no file.
#[derive(Clone, Copy, Default)]
struct Roles {
    file: usize,
    parents: [usize; 2],
}

pub(crate) fn follow(operations: &mut [Operation]) {
    let (mut files, mut current, mut saved) = (vec![Known::default()], 0, 0);
    let mut roles = vec![Roles::default(); operations.len()];
    for (operation, roles) in operations.iter().zip(&mut roles) {
        let Procedure::V4(number) = operation.procedure else { continue };
        let is_named = !operation.names[0].is_empty();
        match number {
            LOOKUP | CREATE | OPEN | REMOVE if is_named => roles.parents[0] = current,
            RENAME => roles.parents = [saved, current],
            LINK => roles.parents[1] = current,
            SAVEFH => saved = current,
            RESTOREFH => current = saved,
            _ => {}
        }
        if matches!(number, PUTFH..=PUTROOTFH | LOOKUP | LOOKUPP | CREATE | OPENATTR)
            || number == OPEN && !operation.is_by_handle
        {
            current = files.len();
            files.push(Known::default());
        }
        roles.file = match number {
            LINK => saved,
            REMOVE | RENAME => 0,
            _ if ignores_files(number) => 0,
            _ => current,
        };
        let known = &mut files[roles.file];
        known.handle = known.handle.or(operation.file);
        known.size = operation.file_size.or(known.size);
        known.is_folder |=
            operation.is_folder || matches!(number, PUTPUBFH | PUTROOTFH | LOOKUPP | READDIR);
        for parent in &roles.parents {
            files[*parent].is_folder = true;
        }
    }
    files[0] = Known::default();

    for (operation, Roles { file, parents }) in operations.iter_mut().zip(roles) {
        (operation.file, operation.is_folder) = (files[file].handle, files[file].is_folder);
        operation.parents = parents.map(|parent| files[parent].handle);
        // The size is that at the end of the call, which would misdescribe what came before a write.
        if matches!(
            operation.procedure,
            Procedure::V4(LOOKUP | OPEN | CREATE | READ | READ_PLUS | SETATTR)
        ) {
            operation.file_size = files[file].size;
        }
    }
}
