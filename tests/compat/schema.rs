//! The names and types in an output, without its values.

use std::collections::BTreeSet;

use serde_json::Value;

use crate::builds::Build;

/// The labels whose values come from a fixed list, so that queries select by them.
const ENUMERATED_LABELS: [&str; 4] = ["reason", "result", "trigger", "quantity"];

/// A set of items that a user may rely on, such as `status.uptime: number`.
#[derive(Default)]
pub struct Schema(BTreeSet<String>);

impl Schema {
    pub fn add(&mut self, item: String) {
        self.0.insert(item);
    }

    pub fn has(&self, item: &str) -> bool {
        self.0.contains(item)
    }

    /// Adds each key path with its type. The elements of an array share one path.
    ///
    /// A `null` stands for an unknown value, so it adds only its path. An integer adds both
    /// `number` and `integer`, because a reader of integers may refuse a fraction.
    pub fn add_json(&mut self, path: &str, value: &Value) {
        self.add(path.to_owned());
        let kind = match value {
            Value::Null => return,
            Value::Bool(_) => "boolean",
            Value::String(_) => "string",
            Value::Number(number) => {
                if !number.is_f64() {
                    self.add(format!("{path}: integer"));
                }
                "number"
            }
            Value::Array(elements) => {
                elements.iter().for_each(|element| self.add_json(&format!("{path}[]"), element));
                "array"
            }
            Value::Object(members) => {
                members.iter().for_each(|(key, it)| self.add_json(&format!("{path}.{key}"), it));
                "object"
            }
        };
        self.add(format!("{path}: {kind}"));
    }

    /// Adds each metric's type, and each series's name and label names, from a Prometheus scrape.
    pub fn add_metrics(&mut self, text: &str) {
        for line in text.lines() {
            if let Some(declaration) = line.strip_prefix("# TYPE ") {
                self.add(declaration.replace(' ', ": "));
            } else if !line.starts_with('#')
                && let Some((series, _)) = line.rsplit_once(' ')
            {
                let (name, labels) = series.split_once('{').unwrap_or((series, ""));
                self.add(name.to_owned());
                let labels = labels.trim_end_matches('}').split(',');
                for (label, value) in labels.filter_map(|pair| pair.split_once('=')) {
                    self.add(format!("{name}{{{label}}}"));
                    if ENUMERATED_LABELS.contains(&label) {
                        self.add(format!("{name}{{{label}={value}}}"));
                    }
                }
            }
        }
    }

    /// The items that `other` lacks.
    pub fn missing_from<'a>(&'a self, other: &'a Self) -> Vec<&'a str> {
        self.0.difference(&other.0).map(String::as_str).collect()
    }

    /// Asserts that `present` has every item of this schema, which is that of `release`.
    #[track_caller]
    pub fn assert_kept(&self, release: &Build, present: &Self) {
        let (name, missing) = (&release.name, self.missing_from(present).join("\n  "));
        assert!(!self.0.is_empty(), "{name} gave nothing to compare");
        assert!(missing.is_empty(), "the present build lacks these items of {name}:\n  {missing}");
        println!("{} items of {name} are kept", self.0.len());
    }
}
