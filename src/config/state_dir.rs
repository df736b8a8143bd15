//! `state_dir`, and the classes that need one.

use std::path::{Path, PathBuf};

use super::class::Written;
use super::node::Map;
use super::{Placed, Problem};

/// Where a file's `state_dir` comes from.
#[derive(Clone, Copy, Default)]
pub struct StateSource<'a> {
    /// The folder that a relative path starts from.
    pub base: Option<&'a Path>,
    /// The one that systemd supplies, for a file that names none.
    pub supplied: Option<&'a Path>,
}

pub fn read(
    root: &Map,
    source: StateSource,
    classes: &[Written],
) -> Result<Option<Placed<PathBuf>>, Problem> {
    let path = |text: &str| match text.is_empty() || text.contains('\0') {
        true => Err("write the path of a folder, such as `/var/lib/sheaf/gateway`".to_owned()),
        false => Ok(source.base.unwrap_or(Path::new("")).join(text)),
    };
    let written = root.node("state_dir").map(|node| node.placed(path)).transpose()?;
    let supplied =
        source.supplied.map(|it| Placed { value: it.to_owned(), place: root.place.at(0, 0) });
    match (written.or(supplied), classes.iter().find(|written| written.class.spool.is_some())) {
        (None, Some(Written { map, .. })) => Err(map.place_of("spool").problem(
            "a `spool` needs a `state_dir`, and there is none",
            "add `state_dir: PATH` at the top level; the unit sheaf@NAME may write to /var/lib/sheaf/NAME",
        )),
        (state_dir, _) => Ok(state_dir),
    }
}
