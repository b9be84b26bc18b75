//! Plays a trace on an imaginary file system. What is first met without being created was there before.

use std::collections::{HashMap, HashSet};

use iomold_events::{FileFlags, FileOp};

use super::Event;

/// Says what the first impossible event is, if there is one.
pub(crate) fn first_impossibility(events: &[Event]) -> Option<String> {
    let (mut sizes, mut gone) = (HashMap::<u64, u64>::new(), HashSet::new());
    let mut names = HashMap::<(Option<u64>, &[u8]), Option<u64>>::new();
    let (mut children, mut now_ns) = (HashMap::<u64, i64>::new(), 0);
    for found @ Event { event, paths } in events {
        let [name, other_name] =
            [(event.parent, &paths[0][..]), (event.other_parent, &paths[1][..])];
        let name = Some(if event.op == FileOp::Link { other_name } else { name })
            .filter(|name| !name.1.is_empty());
        let (id, is_created) =
            (event.file.map(|file| file.inode), event.flags.contains(FileFlags::CREATED));
        let (size, is_removal) = (
            id.and_then(|id| sizes.get(&id)).copied(),
            matches!(event.op, FileOp::Unlink | FileOp::Remove | FileOp::Rmdir),
        );
        let holder = name.and_then(|name| names.get(&name)).copied();
        let end = event.offset.zip(event.transferred).map(|(offset, bytes)| offset + bytes);
        let problems = [
            (event.issued_ns < std::mem::replace(&mut now_ns, event.issued_ns), "time steps back"),
            (
                event.error == 2.try_into().ok() && holder.flatten().is_some(),
                "a name that exists is missing",
            ),
            (
                [id, event.parent, event.other_parent].iter().flatten().any(|id| gone.contains(id)),
                "it or its folder is gone",
            ),
            (
                is_created && (size.is_some() || holder.flatten().is_some()),
                "it creates what exists",
            ),
            (
                event.error.is_none() && !is_created && holder.is_some_and(|holder| holder != id),
                "the name is not that file's",
            ),
            (
                event.op.is_read() && event.transferred > Some(0) && end > size.or(event.file_size),
                "it reads past the end",
            ),
            (
                event.op.moves_data()
                    && event.error.is_none()
                    && size.is_some()
                    && size != event.file_size,
                "the size has changed by itself",
            ),
            (
                is_removal && id.is_some_and(|id| children.get(&id) > Some(&0)),
                "the folder is not empty",
            ),
        ];
        if let Some((_, problem)) = problems.into_iter().find(|(holds, _)| *holds) {
            return Some(format!("{problem}: {found:?}"));
        }
        let Some(id) = id.filter(|_| event.error.is_none()) else { continue };
        let size = size.or(event.file_size).unwrap_or(0);
        let after = match event.op {
            FileOp::Write | FileOp::Fallocate | FileOp::Allocate => {
                size.max(event.offset.unwrap_or(0) + event.transferred.or(event.size).unwrap_or(0))
            }
            FileOp::Truncate | FileOp::SetAttr => event.offset.unwrap_or(size),
            FileOp::Open => event.file_size.unwrap_or(size),
            _ => size,
        };
        sizes.insert(id, after);
        if is_removal {
            gone.insert(id);
        }
        let leaves = is_removal || event.op == FileOp::Rename;
        for (name, holder) in name
            .map(|name| (name, (!leaves).then_some(id)))
            .into_iter()
            .chain((event.op == FileOp::Rename).then_some((other_name, Some(id))))
        {
            let before = names.insert(name, holder).flatten();
            *children.entry(name.0.unwrap_or(0)).or_default() +=
                i64::from(holder.is_some()) - i64::from(before.is_some());
        }
    }
    None
}
