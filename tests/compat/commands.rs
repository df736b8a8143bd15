//! The subcommands, flags and JSON output of a release still exist.

use std::path::Path;

use tempfile::tempdir;

use crate::builds::{Build, releases};
use crate::schema::Schema;

fn help(build: &Build, command: &str) -> String {
    build.stdout(Path::new("/"), &format!("{command} --help"))
}

/// The subcommands that a help text lists, without `help` itself.
fn subcommands(help: &str) -> Vec<&str> {
    let lines = help.lines().skip_while(|line| !matches!(*line, "Commands:" | "Models:")).skip(1);
    let entries = lines.take_while(|line| !line.is_empty()).filter(|line| !line.starts_with("   "));
    entries.filter_map(|line| line.split_whitespace().next()).filter(|&it| it != "help").collect()
}

/// The lines of a help text, with wrapped descriptions joined to the entry that they belong to.
fn unwrap_lines(help: &str) -> Vec<String> {
    let mut lines: Vec<String> = Vec::new();
    for line in help.lines() {
        let text = line.trim_start();
        match lines.last_mut() {
            Some(last) if line.len() - text.len() > 6 && !text.starts_with("- ") => {
                // Two spaces separate a flag from its description.
                let separator = if last.trim_start().contains("  ") { " " } else { "  " };
                last.extend([separator, text]);
            }
            _ => lines.push(line.to_owned()),
        }
    }
    lines
}

/// Adds `command` and its subcommands, their long and short flags, whether each flag takes a
/// value, and the keywords that flags and arguments accept.
fn add_usage(schema: &mut Schema, build: &Build, command: &str) {
    let text = help(build, command);
    let name = format!("sheaf{command}");
    let (lines, mut argument) = (unwrap_lines(&text), "");
    for line in &lines {
        let entry = line.trim_start();
        let is_heading = (2..=6).contains(&(line.len() - entry.len()));
        if is_heading && entry.starts_with('-') {
            let usage = entry.split("  ").next().unwrap();
            // A flag whose value is optional still works without one.
            let value = if usage.contains(" <") { " VALUE" } else { "" };
            for flag in usage.split([',', ' ', '[']).filter(|word| word.starts_with('-')) {
                schema.add(format!("{name} {flag}{value}"));
                argument = flag;
            }
        } else if is_heading && entry.starts_with(['<', '[']) {
            argument = "ARGUMENT";
        }
        let listed = entry.strip_prefix("- ").and_then(|rest| rest.split(':').next());
        let inline = entry.split("[possible values: ").nth(1).and_then(|it| it.split(']').next());
        for keyword in listed.or(inline).into_iter().flat_map(|list| list.split(", ")) {
            schema.add(format!("{name} {argument} = {keyword}"));
        }
    }
    schema.add(name);
    for subcommand in subcommands(&text) {
        add_usage(schema, build, &format!("{command} {subcommand}"));
    }
}

#[test]
fn every_subcommand_and_flag_still_exists() {
    for release in releases() {
        let [released, present] = [&release, &Build::present()].map(|build| {
            let mut schema = Schema::default();
            add_usage(&mut schema, build, "");
            schema
        });
        for item in [
            "sheaf --version",
            "sheaf check -c VALUE",
            "sheaf model md1 --json",
            "sheaf replay --carry = datagrams",
            "sheaf completions ARGUMENT = zsh",
        ] {
            assert!(released.has(item), "the help of {} was misread: no `{item}`", release.name);
        }
        released.assert_kept(&release, &present);
    }
}

/// Runs each command with `--json` in both builds, and compares the key paths and their types.
#[track_caller]
fn assert_json_kept(release: &Build, folder: &Path, commands: &[impl AsRef<str>]) {
    let [released, present] = [release, &Build::present()].map(|build| {
        let mut schema = Schema::default();
        for command in commands.iter().map(AsRef::as_ref) {
            let json = build.stdout(folder, &format!("{command} --json"));
            schema.add_json(&format!("`{command}` "), &serde_json::from_str(&json).unwrap());
        }
        schema
    });
    released.assert_kept(release, &present);
}

#[test]
fn replay_and_plan_keep_their_json() {
    for release in releases() {
        let folder = tempdir().unwrap();
        for generate in [
            "generate bursts --rate 300 --size 20-90 --flows 40 --write busy.pcap",
            "generate poisson --rate 0.5 --for 10min --write sparse.pcap",
        ] {
            release.stdout(folder.path(), generate);
        }
        let commands = [
            "replay busy.pcap",
            "replay busy.pcap --carry datagrams --compress --repair 10+2 --loss 5% --latency 50ms",
            "replay busy.pcap --rate 64kbit --policy '{ type: adaptive, delay_budget: 1s }'",
            "plan busy.pcap --delay-budget 200ms",
            "plan busy.pcap --delay-budget 200ms --rate 512kbit --loss 2%",
            "plan sparse.pcap --delay-budget 10ms",
        ];
        assert_json_kept(&release, folder.path(), &commands);
    }
}

#[test]
fn every_model_keeps_its_json() {
    for release in releases() {
        let example = |model: &str| {
            let text = help(&release, &format!("model {model}"));
            let (_, example) = text.split_once("Example:\n  sheaf ").expect("an example");
            example.split_whitespace().collect::<Vec<_>>().join(" ")
        };
        let models = help(&release, "model");
        let mut commands: Vec<_> = subcommands(&models).into_iter().map(example).collect();
        assert!(!commands.is_empty());
        // An unstable system has an answer of another form.
        commands.push("model md1 --load 1.2".into());
        assert_json_kept(&release, tempdir().unwrap().path(), &commands);
    }
}
