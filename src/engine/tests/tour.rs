//! The tour in `docs/architecture.md` stays true as the code moves.

use std::path::Path;

#[test]
fn every_step_of_the_tour_names_a_function_of_its_file() {
    let page = include_str!("../../../docs/architecture.md");
    let tour = page.split("\n## ").find(|part| part.starts_with("A packet's tour")).unwrap();
    let mut steps = 0;
    for row in tour.lines().filter(|line| line.starts_with('|')) {
        let mut quoted = row.split('`').skip(1).step_by(2);
        let Some((file, function)) = quoted.next().zip(quoted.next()) else { continue };
        let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("src").join(file);
        let code = std::fs::read_to_string(path).unwrap_or_else(|error| panic!("{file}: {error}"));
        let (owner, name) = function.split_once("::").unwrap_or(("", function));
        let is_there = code.lines().any(|line| line.starts_with("impl") && line.contains(owner))
            && ["(", "<"].iter().any(|end| code.contains(&format!("fn {name}{end}")));
        assert!(is_there, "{file} has no function {function}");
        steps += 1;
    }
    assert!(steps > 20, "{steps}");
}
