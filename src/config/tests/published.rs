//! The examples and the manual must stay true to the reader.

use std::fs;
use std::path::{Path, PathBuf};

use super::{key, meaning, parse};
use crate::config::{Starter, address, class, limits, peer, policy, port, root};

fn in_repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

fn page(name: &str) -> String {
    fs::read_to_string(in_repository("docs").join(name)).unwrap()
}

/// Published files name the keys that a user must fill in.
fn assert_valid_without_warnings(name: &str, yaml: &str) {
    let marks = [("HUB", 1), ("GATEWAY", 2), ("SITE_A", 3), ("SITE_B", 4)];
    let yaml = marks.iter().fold(yaml.to_owned(), |yaml, &(node, number)| {
        yaml.replace(&format!("{node}_PUBLIC_KEY"), &key(number).public_key().to_string())
    });
    let config = crate::config::parse(name, &yaml, key(0)).unwrap_or_else(|it| panic!("{it}"));
    // A fragment of a file has no peers.
    let is_whole = yaml.contains("key_file:");
    let warnings = config.warnings.iter().filter(|it| is_whole || it.line() > 0);
    assert_eq!(warnings.map(ToString::to_string).collect::<Vec<_>>(), [""; 0]);
}

#[test]
fn every_example_is_valid_without_warnings() {
    let examples: Vec<_> = fs::read_dir(in_repository("config")).unwrap().flatten().collect();
    assert!(examples.len() >= 2);
    for path in examples.iter().map(fs::DirEntry::path) {
        assert_valid_without_warnings(&path.to_string_lossy(), &fs::read_to_string(&path).unwrap());
    }
}

#[test]
fn the_yaml_in_the_manual_is_valid_without_warnings() {
    for name in ["configuration.md", "recipes.md", "reliable.md"] {
        let text = page(name);
        let blocks: Vec<_> = text.split("```yaml\n").skip(1).collect();
        assert!(!blocks.is_empty(), "{name}");
        for block in blocks {
            assert_valid_without_warnings(name, block.split_once("```").unwrap().0);
        }
    }
}

#[test]
fn what_init_writes_is_valid_without_warnings() {
    for hub in ["127.0.0.1:7420", "localhost:7420", "hub.example.net:7420", "[2001:db8::1]:7420"] {
        let (hub, to) = (address::endpoint(hub).unwrap(), "[2001:db8::2]:5683".parse().unwrap());
        let (starter, peer) = (Starter::new(hub, to, None), key(1).public_key());
        assert_valid_without_warnings("gateway.yaml", &starter.gateway(&peer));
        assert_valid_without_warnings("hub.yaml", &starter.hub(&peer));
    }
}

#[test]
fn the_manual_has_every_key() {
    let sections: [&[&str]; 5] =
        [&root::KEYS, &root::MODEL_KEYS, &peer::KEYS, &class::KEYS, &class::MATCH_KEYS];
    let typed = policy::TYPES.iter().map(|(name, (_, keys))| (name, keys));
    let typed = typed.chain(port::TYPES.iter().map(|(name, (_, keys))| (name, keys)));
    let typed = typed.flat_map(|(name, keys)| keys.iter().chain([name]));
    let text = page("configuration.md");
    for key in sections.into_iter().flatten().chain(typed) {
        assert!(text.contains(&format!("`{key}`")), "{key}");
    }
}

#[test]
fn the_manual_gives_the_true_default_of_every_limit() {
    let (text, defaults) = (page("configuration.md"), meaning(&parse("workers: 1").unwrap()));
    for key in limits::KEYS {
        let row = text.lines().find(|line| line.starts_with(&format!("| `limits.{key}` |")));
        let default = row.expect(key).split('|').nth(2).unwrap().replace('`', "");
        let stated = parse(&format!("limits: {{ {key}: {default} }}")).unwrap();
        assert_eq!(meaning(&stated), defaults, "{key}");
    }
}
