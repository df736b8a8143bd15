use clap::{Args as _, FromArgMatches};
use proptest::prelude::*;
use serde_json::{Value, json};

use super::*;

/// An output passes within `abs`, or `rel` of what is expected. A list gives the first elements.
fn cases() -> Vec<Value> {
    serde_json::from_str(include_str!("vectors.json")).unwrap()
}

fn ask(name: &str, inputs: &Value) -> Result<Value, String> {
    let model = models().find(|model| model.name == name).unwrap();
    let file = document::flag("input.json", "", &inputs.to_string()).unwrap();
    model.answer(Some(&file), &[]).map(|answer| json!(answer)).map_err(|why| why.to_string())
}

fn command(line: &str) -> Result<Answer, String> {
    let matches = Args::augment_args(Command::new("model")).no_binary_name(true);
    let matches = matches.try_get_matches_from(line.split_whitespace()).unwrap();
    Args::from_arg_matches(&matches).unwrap().answer().map_err(|why| why.to_string())
}

fn agrees(got: &Value, expected: &Value, tolerance: &Value) -> bool {
    let allowed = |kind: &str| tolerance[kind].as_f64().unwrap_or(0.0);
    match (expected, got.as_f64().zip(expected.as_f64())) {
        (Value::Array(items), _) => {
            items.iter().enumerate().all(|(index, item)| agrees(&got[index], item, tolerance))
        }
        (_, Some((got, expected))) => {
            (got - expected).abs() <= allowed("abs").max(allowed("rel") * expected.abs())
        }
        _ => got == expected,
    }
}

#[test]
fn every_reference_case_passes() {
    let mut failures = Vec::new();
    assert_eq!(cases().len(), 49);
    for case in cases() {
        let answer = ask(case["model"].as_str().unwrap(), &case["inputs"]).unwrap();
        for (key, expected) in case["expected"].as_object().unwrap() {
            if !agrees(&answer[key], expected, &case["tolerance"][key]) {
                let (inputs, got) = (&case["inputs"], &answer[key]);
                failures.push(format!("{inputs}: {key} is {got}, not {expected}"));
            }
        }
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

#[test]
fn the_example_in_each_help_gives_a_table() {
    for Model { name, example, .. } in models() {
        let table = command(&format!("{name} {example}")).unwrap().to_string();
        assert!(table.contains("meaning") && table.lines().count() > 1, "{name}: {table}");
    }
}

#[test]
fn overload_is_an_answer_that_names_the_broken_condition() {
    for (line, condition) in [
        ("md1 --load 1", "load (1) must be below the server's capacity (1)"),
        ("ndd1 --sources 30 --period 20", "sources (30) must be below the period (20)"),
        ("slot --packets-per-slot 2 --sizes 60 --size 100", "(120) must be below availability"),
        ("mmpp-buffer --link-rate 5 --mmpp 9,9,1,1 --overflow 0.1", "(9) must be below link_rate"),
        ("batch-size --rate 9 --frame-time 1 --packet-time 1 --capacity 9 --budget 9", "(9) must"),
    ] {
        let answer = json!(command(line).unwrap());
        assert_eq!(answer["stable"], false);
        assert!(answer["condition"].as_str().unwrap().contains(condition), "{answer}");
    }
}

#[test]
fn bad_input_is_refused_by_name() {
    for (line, name) in [
        ("renewal --rate -5 --sizes 20 --max-wait 1s", "rate"),
        ("renewal --rate nan --sizes 20 --max-wait 1s", "rate"),
        ("renewal --rate 5 --sizes 20:0.5,30:0.4 --max-wait 1s", "sizes"),
        ("renewal --rate 5 --sizes 20.5 --max-wait 1s", "sizes"),
        ("renewal --rate 5 --sizes 200 --max-size 100", "max_size"),
        ("renewal --rate 5 --sizes 20", "max_wait"),
        ("renewal --rate 1e6 --sizes 20 --max-wait 1h", "max_wait"),
        ("replay --times 2,1 --packet-sizes 1,1 --max-wait 1", "times"),
        (
            "slot --packets-per-slot 4.99999 --sizes 10 --size 100 --availability 0.5",
            "packets_per_slot",
        ),
        ("slot --packets-per-slot 1 --sizes 10 --size 100 --availability 1.5", "availability"),
        ("md1 --load 0.5 --state 1e12", "state"),
        ("md1 --state 3", "load"),
        ("bulk --rate 1 --batch 9 --capacity 8 --service-mean 1", "capacity"),
        ("bulk --rate 1 --batch 9000 --capacity 900000 --service-mean 8000", "capacity"),
        ("buffers --link-rate 9 --fbm 1,1,0.7 --weights 1,2 --overflow 0.1", "weights"),
        ("fbm-buffer --spare 9 --fbm 1,1,1.2 --overflow 0.1", "fbm"),
    ] {
        let message = command(line).unwrap_err();
        assert!(message.contains(&format!("`{name}`")), "{line}: {message}");
    }
    let message = ask("md1", &json!({ "laod": 0.5 })).unwrap_err();
    assert!(message.contains("did you mean `load`?"), "{message}");
}

#[test]
fn a_flag_overrides_the_file_and_may_have_a_unit() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "rate: 1000\nsizes: 20\nmax_wait: 1\n").unwrap();
    let line = format!("renewal --input {} --max-wait 4ms", file.path().display());
    let frame_gap = json!(command(&line).unwrap())["frame_gap"].as_f64().unwrap();
    assert!((frame_gap - 0.005).abs() < 1e-5, "{frame_gap}");
}

fn numbers_in(value: &mut Value) -> Vec<&mut Value> {
    match value {
        Value::Array(items) => items.iter_mut().flat_map(numbers_in).collect(),
        Value::Object(map) => map.values_mut().flat_map(numbers_in).collect(),
        Value::Number(_) => vec![value],
        _ => Vec::new(),
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        ..ProptestConfig::default()
    })]

    /// JSON writes NaN and infinity as null.
    #[test]
    fn an_extreme_input_gives_finite_results_or_a_refusal(
        case in prop::sample::select(cases()),
        which: prop::sample::Index,
        extreme in prop::sample::select(vec![-1.0, 0.0, 1e-300, 1e-15, 1e-6, 1.0, 1e6, 1e15, 1e300]),
    ) {
        let mut inputs = case["inputs"].clone();
        // Two million packets for each case would be slow.
        prop_assume!(case["model"] != "replay" || inputs["mmpp"].is_null());
        **which.get_mut(&mut numbers_in(&mut inputs)) = json!(extreme);
        match ask(case["model"].as_str().unwrap(), &inputs) {
            Ok(answer) => prop_assert!(!answer.to_string().contains("null"), "{inputs}: {answer}"),
            Err(message) => prop_assert!(message.contains('`'), "{inputs}: {message}"),
        }
    }
}
