use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use super::{GATEWAY, expand, key, meaning};
use crate::config::key::KeySource;
use crate::config::text::MAX_FILE;
use crate::config::{Config, Place, Problem, load, root, yaml};

fn load_saved(yaml: &[u8], key_file: &[u8], key_mode: u32) -> Result<Config, Problem> {
    let directory = tempfile::tempdir().unwrap();
    let [yaml_path, key_path] = ["node.yaml", "node.key"].map(|name| directory.path().join(name));
    fs::write(&yaml_path, yaml).unwrap();
    fs::write(&key_path, key_file).unwrap();
    fs::set_permissions(&key_path, Permissions::from_mode(key_mode)).unwrap();
    load(&yaml_path)
}

/// The ways in which editors and shells save `text`.
fn savings(text: &str) -> Vec<Vec<u8>> {
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    vec![
        text.into(),
        text.trim_end().into(),
        format!("\n{text}\n\n").into(),
        text.replace('\n', " \n").into(),
        text.replace('\n', "\r").into(),
        text.replace(": ", ":\u{a0}").into(),
        windows.clone().into(),
        windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        windows.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        windows.chars().flat_map(|c| u32::from(c).to_le_bytes()).collect(),
        // Latin-1, with an accent in a comment.
        text.chars().map(|c| c as u8).collect(),
    ]
}

#[test]
fn a_file_and_its_key_read_the_same_however_they_were_saved() {
    let (yaml, key_file) = (expand(GATEWAY), format!("{}\n", *key(0).reveal()));
    let clean = meaning(&super::parse(GATEWAY).unwrap());
    for (number, (yaml, key_file)) in savings(&yaml).iter().zip(savings(&key_file)).enumerate() {
        let config =
            load_saved(yaml, &key_file, 0o600).unwrap_or_else(|it| panic!("{number}: {it}"));
        assert_eq!(meaning(&config), clean, "{number}");
    }
}

#[test]
fn a_value_in_a_legacy_encoding_is_refused_rather_than_guessed() {
    let yaml = b"key_file: node.key\nclasses: [{ name: caf\xe9 }]";
    let said = load_saved(yaml, key(0).reveal().as_bytes(), 0o600).unwrap_err().summary();
    assert!(said.contains("node.yaml:2:19") && said.contains("save the file as UTF-8"), "{said}");
}

#[test]
fn an_oversized_or_endless_file_is_refused_unread() {
    let oversized = load_saved(&vec![b'#'; MAX_FILE + 1], b"", 0o600);
    for problem in [oversized, load(Path::new("/dev/zero"))].map(Result::unwrap_err) {
        assert!(problem.summary().contains("larger than 4 MiB"), "{problem}");
    }
}

#[test]
fn a_bad_or_missing_key_file_is_named_but_not_quoted() {
    let secret = key(7).reveal();
    for (yaml, contents, words) in [
        ("key_file: node.key", &secret[..40], "44 characters"),
        ("key_file: node.key", &format!("{0}\n{0}\n", *secret), "the one line"),
        ("key_file: /dev/zero", "", "44 characters"),
        ("key_file: other.key", "", "sheaf keygen >"),
        (&format!("key_file: {}", *secret), "", "write the path"),
    ] {
        let said = load_saved(yaml.as_bytes(), contents.as_bytes(), 0o600).unwrap_err().to_string();
        assert!(said.contains("node.yaml:1:11") && said.contains(words), "{said}");
        assert!(!said.contains(&secret[..16]), "{said}");
    }
}

#[test]
fn a_key_that_everyone_can_read_gets_a_warning() {
    let config = load_saved(expand(GATEWAY).as_bytes(), key(0).reveal().as_bytes(), 0o644).unwrap();
    assert!(config.warnings[0].summary().contains("chmod 600"));
}

#[test]
fn a_key_out_of_reach_comes_from_the_credential_of_its_name() {
    let credentials = tempfile::tempdir().unwrap();
    fs::write(credentials.path().join("node.key"), &*key(5).reveal()).unwrap();
    let read = |text: &str| {
        let keys =
            KeySource::Files { base: Path::new("/nowhere"), credentials: Some(credentials.path()) };
        root::read(
            &yaml::parse(Place::file("x", text.to_owned())).unwrap(),
            keys,
            Default::default(),
        )
    };
    assert_eq!(read("key_file: node.key").unwrap().settings.key, key(5));
    assert!(read("key_file: other.key").is_err());
}

#[test]
fn a_hub_with_five_thousand_peers_is_within_the_limits() {
    use base64::Engine as _;
    let peer = |number: u32| {
        let key = base64::engine::general_purpose::STANDARD.encode(number.to_be_bytes().repeat(8));
        format!("  - {{ name: site-{number}, public_key: '{key}', allow: *servers }}\n")
    };
    let first = "peers:\n  - { $HUB, allow: &servers ['10.0.3.2:5683', 10.0.4.0/24] }\n";
    let yaml = expand(first) + &(1..5000).map(peer).collect::<String>();
    assert_eq!(super::parse(&yaml).unwrap().settings.peers.len(), 5000);
}
