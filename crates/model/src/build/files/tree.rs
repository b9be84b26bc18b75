//! From the table of names to the model's tree.

use std::collections::{BTreeMap, BTreeSet};

use super::names::{Node, ROOT};
use crate::{
    FileCell, FileGroup, Folder, Tree,
    apportion::Apportion,
    files::{MAX_DEPTH, MAX_NAME},
};

/// Without names. Past this, the deepest count as the one above them.
const MAX_FOLDERS: usize = 4096;
/// Up to this many files keep their own sizes.
const MAX_LISTED: usize = 4096;

/// `files` were there before, of which the table may hold only some.
pub(super) fn of(nodes: &[Node], files: u64, keeps_names: bool) -> Tree {
    let (mut folders, places) = folders(nodes, if keeps_names { usize::MAX } else { MAX_FOLDERS });
    let listed = || nodes.iter().filter(|node| !node.is_folder && !node.is_new);
    let count = listed().count();
    let mut groups = BTreeMap::<(usize, u64, &[u8]), (u64, u128)>::new();
    for node in listed() {
        let (size, name) = (node.amount.unwrap_or(0), fit_name(&node.name));
        let class = if count <= MAX_LISTED || !name.is_empty() {
            size
        } else {
            (FileCell::size_class(size) / 16).into()
        };
        let (files, bytes) =
            groups.entry((places[node.parent.unwrap_or(ROOT) as usize], class, name)).or_default();
        (*files, *bytes) = (*files + 1, *bytes + u128::from(size));
    }

    let mut unlisted = Apportion::new(files.saturating_sub(count as u64), count as u64);
    // Folders that count as one may hold the same name.
    let mut taken = BTreeSet::new();
    for ((place, _, name), (count, bytes)) in groups {
        let (size, more) = ((bytes / u128::from(count)) as u64, unlisted.part(count));
        let named = u64::from(!name.is_empty() && taken.insert((place, name)));
        let groups = [(named, name), (count - named + more, &[])]
            .into_iter()
            .filter(|(count, _)| *count > 0);
        folders[place].files.extend(groups.map(|(count, name)| FileGroup {
            count,
            size,
            name: name.to_vec(),
        }));
    }
    if count == 0 && files > 0 {
        folders[0].files.push(FileGroup { count: files, ..FileGroup::default() });
    }
    Tree { folders }
}

/// Breadth first. Also returns each node's place among them.
fn folders(nodes: &[Node], most: usize) -> (Vec<Folder>, Vec<usize>) {
    let below = (0..).zip(nodes).skip(1).filter(|(_, node)| node.is_folder && !node.is_new);
    let mut children: Vec<(u32, u32)> =
        below.map(|(index, node)| (node.parent.unwrap_or(ROOT), index)).collect();
    children.sort_unstable();

    let (mut folders, mut places) = (vec![Folder::default()], vec![0; nodes.len()]);
    let (mut queue, mut next) = (vec![(ROOT, 0)], 0);
    while let Some(&(parent, depth)) = queue.get(next) {
        let first = children.partition_point(|(above, _)| *above < parent);
        for &(_, child) in children[first..].iter().take_while(|(above, _)| *above == parent) {
            let above = places[parent as usize];
            let has_room = folders.len() < most && depth < MAX_DEPTH;
            places[child as usize] = if has_room { folders.len() } else { above };
            let name = fit_name(&nodes[child as usize].name).to_vec();
            if has_room {
                folders.push(Folder { parent: above as u32, name, ..Folder::default() });
            }
            queue.push((child, depth + 1));
        }
        next += 1;
    }
    for (node, place) in nodes.iter().zip(&places).filter(|(node, _)| node.is_folder) {
        folders[*place].creations += node.amount.unwrap_or(0);
    }
    (folders, places)
}

/// A name that no file system would take is left out, and so is one that synthesis could make up.
fn fit_name(name: &[u8]) -> &[u8] {
    let is_made_up =
        matches!(name, [b'f' | b'd', b'~', rest @ ..] if rest.iter().all(u8::is_ascii_digit));
    if name.len() > MAX_NAME || name.contains(&0) || is_made_up { &[] } else { name }
}
