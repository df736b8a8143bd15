//! `init`, `check`, `keygen` and `pubkey`.

use std::os::unix::fs::PermissionsExt;

use crate::Shell;

#[test]
fn pubkey_gives_the_key_of_rfc_7748() {
    let public = Shell::new().pipe("pubkey", b"dwdtCnMYpX08FsFyUbJmRd9ML4frwJkqsXf7pR25LCo=\r\n");
    assert_eq!(public.ok().stdout, "hSDwCYkwp1R0i33ctD73Wg2/Og0mOBr066SpjqqbTmo=\n");
}

#[test]
fn keygen_prints_a_new_key_each_time() {
    let shell = Shell::new();
    let keys = [(); 2].map(|()| shell.run("keygen").ok().stdout);
    assert_ne!(keys[0], keys[1]);
    assert_eq!(shell.pipe("pubkey", keys[0].as_bytes()).ok().stdout.len(), 45);
    shell.pipe("pubkey", &keys[0].as_bytes()[1..]).fails(2, "44 characters");
}

#[test]
fn init_writes_nodes_that_know_each_other_and_keeps_their_keys_private() {
    let shell = Shell::new();
    shell.run("init new/site --hub hub.example.net:7420 --to 10.0.3.2:5683").ok();
    for (node, other) in [("gateway", "hub"), ("hub", "gateway")] {
        let key = format!("new/site/{node}.key");
        let public = shell.pipe("pubkey", &shell.read(&key)).ok().stdout;
        let yaml = String::from_utf8(shell.read(&format!("new/site/{other}.yaml"))).unwrap();
        assert!(yaml.contains(public.trim()) && yaml.contains("10.0.3.2:5683"), "{yaml}");

        let checked = shell.run(&format!("check --config new/site/{node}.yaml")).ok();
        assert!(
            checked.stdout.ends_with(&public) && checked.stderr.is_empty(),
            "{}",
            checked.stderr
        );
        let mode = shell.0.path().join(key).metadata().unwrap().permissions().mode();
        assert_eq!(mode & 0o077, 0);
    }
}

#[test]
fn init_overwrites_nothing_and_leaves_no_half_pair() {
    let shell = Shell::new();
    shell.write("hub.key", "precious");
    shell.run("init .").fails(1, "nothing was changed");
    assert_eq!(shell.read("hub.key"), b"precious");
    assert_eq!(shell.0.path().read_dir().unwrap().count(), 1);
}

#[test]
fn check_and_run_refuse_a_fault_with_its_place_and_remedy() {
    let shell = Shell::new();
    shell.write("node.yaml", "key_file: node.key\nworker: 2\n");
    for command in ["check", "run"] {
        shell.run(&format!("{command} --config node.yaml")).fails(2, "node.yaml:2:1: ");
        shell.run(&format!("{command} --config node.yaml")).fails(2, "did you mean `workers`?");
        shell.run(&format!("{command} --config absent.yaml")).fails(2, "sheaf init");
    }
}

#[test]
fn check_reads_standard_input_and_passes_a_file_with_warnings() {
    let yaml =
        b"key_file: absent.key\nclasses: [{ name: bulk, policy: { type: ms, max_size: 900 } }]";
    let checked = Shell::new().pipe("check --no-key --config -", yaml).ok();
    assert!(
        checked.stderr.contains("warning: <stdin>:2:33: the wait is unbounded"),
        "{}",
        checked.stderr
    );
    assert!(checked.stdout.starts_with("The configuration is valid"));
    Shell::new().pipe("check --config -", yaml).fails(2, "cannot read the key file absent.key");
}
