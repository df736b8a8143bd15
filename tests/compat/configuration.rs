//! `sheaf check` gives the same verdict as a release on every configuration that it published.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use sheaf_lab::Keys;
use tempfile::tempdir;

use crate::builds::{Build, releases};

/// The verdict counts peers, ports, classes and warnings, and gives the node's public key.
#[track_caller]
fn assert_same_verdict(release: &Build, folder: &Path, file: &str) {
    let check = format!("check --config {file}");
    let (released, present) =
        (release.stdout(folder, &check), Build::present().stdout(folder, &check));
    assert_eq!(present, released, "the verdict on {file} is not that of {}", release.name);
}

/// Completes an example as its reader would, with keys, and then checks it.
#[track_caller]
fn check_example(release: &Build, name: &str, yaml: &str) {
    let folder = tempdir().unwrap();
    let mut yaml = yaml.to_owned();
    // A fragment with ports needs a peer to send to.
    if yaml.starts_with("ports:") && !yaml.contains("peers:") {
        yaml.push_str(
            "peers: { name: hub, public_key: HUB_PUBLIC_KEY, endpoint: 192.0.2.1:7420, \
             routes: 10.0.3.0/24 }\n",
        );
    }
    for node in ["HUB", "GATEWAY", "SITE_A", "SITE_B"] {
        yaml = yaml.replace(&format!("{node}_PUBLIC_KEY"), &Keys::generate().public);
    }
    if !yaml.contains("key_file:") {
        yaml.push_str("key_file: gateway.key\n");
    }
    for key in ["gateway.key", "hub.key"].map(|key| folder.path().join(key)) {
        fs::write(&key, release.stdout(folder.path(), "keygen")).unwrap();
        fs::set_permissions(&key, fs::Permissions::from_mode(0o600)).unwrap();
    }
    fs::write(folder.path().join(name), yaml).unwrap();
    assert_same_verdict(release, folder.path(), name);
}

/// The name and text of each file in `folder` with `extension`.
fn read_files(folder: PathBuf, extension: &str) -> Vec<(String, String)> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let read = |path: PathBuf| {
        (path.file_name().unwrap().display().to_string(), fs::read_to_string(&path).unwrap())
    };
    paths.filter(|path| path.extension().is_some_and(|it| it == extension)).map(read).collect()
}

#[test]
fn the_example_files_load() {
    for release in releases() {
        let examples = read_files(release.source.join("config"), "yaml");
        assert!(!examples.is_empty());
        examples.iter().for_each(|(name, yaml)| check_example(&release, name, yaml));
    }
}

#[test]
fn the_yaml_in_the_manual_loads() {
    for release in releases() {
        let mut checked = 0;
        for (page, text) in read_files(release.source.join("docs"), "md") {
            for (number, block) in text.split("```yaml\n").enumerate().skip(1) {
                let (yaml, _) = block.split_once("```").unwrap();
                check_example(&release, &format!("{page}-{number}.yaml"), yaml);
                checked += 1;
            }
        }
        assert!(checked > 0);
    }
}

#[test]
fn what_init_wrote_loads() {
    for release in releases() {
        for flags in [
            "",
            "--hub hub.example.net:7420 --to 10.0.3.2:5683",
            "--hub '[2001:db8::1]:7420' --to '[2001:db8::2]:5683' --listen '[::]:5683'",
        ] {
            let folder = tempdir().unwrap();
            release.stdout(folder.path(), &format!("init . {flags}"));
            assert_same_verdict(&release, folder.path(), "gateway.yaml");
            assert_same_verdict(&release, folder.path(), "hub.yaml");
        }
    }
}
