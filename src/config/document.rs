//! YAML or JSON that is not a configuration, read with the same care.

use std::fs::File;
use std::io;
use std::path::Path;

pub use super::node::{Map, Node, Value, one_of};
use super::text::{self, MAX_FILE};
use super::{Place, Problem, yaml};

/// Reads a file, or standard input for `-`.
pub fn read(path: &Path) -> Result<Node, Problem> {
    let (name, text) = match path.to_str() {
        Some("-") => ("<stdin>".to_owned(), text::read(io::stdin(), MAX_FILE)),
        _ => (path.display().to_string(), File::open(path).and_then(|it| text::read(it, MAX_FILE))),
    };
    let text = text.map_err(|error| {
        let remedy = format!("give a JSON or YAML file of up to {} MiB", MAX_FILE >> 20);
        Place::file(&name, String::new()).problem(format!("cannot read the file: {error}"), remedy)
    })?;
    yaml::parse(Place::file(name, text))
}

/// The value of a command-line flag that stands for `key`: YAML if it starts with a bracket.
pub fn flag(flag: &str, key: &str, text: &str) -> Result<Node, Problem> {
    let place = Place::file(flag, text.to_owned());
    if text.trim_start().starts_with(['[', '{']) {
        return yaml::parse(place).map(|node| Node { key: key.into(), ..node });
    }
    Ok(Node { key: key.into(), place, value: Value::Text(text.to_owned()) })
}
