//! A model's results, as a table or as JSON.

use std::fmt;

use serde::{Serialize, Serializer};
use serde_json::Value;

use crate::model::Distribution;
use crate::monitor::predict::Curve;
use crate::monitor::text::table;

#[derive(Debug, Default)]
pub struct Answer {
    /// Each key with its value and its meaning.
    rows: Vec<(&'static str, Value, &'static str)>,
    /// Only for JSON.
    curves: Vec<(&'static str, Curve)>,
    broken_condition: Option<String>,
}

impl Answer {
    pub fn add(&mut self, key: &'static str, value: impl Into<Value>, meaning: &'static str) {
        self.rows.push((key, value.into(), meaning));
    }

    /// Adds nothing if the model does not give the distribution.
    pub fn curve(&mut self, key: &'static str, distribution: &Distribution) {
        if !distribution.is_empty() {
            self.curves.push((key, Curve::of(|share| distribution.quantile(share))));
        }
    }

    pub fn unstable(self, condition: String) -> Self {
        Self { broken_condition: Some(condition), ..self }
    }
}

impl Serialize for Answer {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        use serde::ser::SerializeMap;

        let mut map = serializer.serialize_map(None)?;
        map.serialize_entry("stable", &self.broken_condition.is_none())?;
        if let Some(condition) = &self.broken_condition {
            map.serialize_entry("condition", condition)?;
        }
        self.rows.iter().try_for_each(|(key, value, _)| map.serialize_entry(key, value))?;
        self.curves.iter().try_for_each(|(key, curve)| map.serialize_entry(key, curve))?;
        map.end()
    }
}

impl fmt::Display for Answer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(condition) = &self.broken_condition {
            return write!(f, "unstable: {condition}");
        }
        let row = |(key, value, meaning): &(&str, Value, &str)| {
            vec![(*key).to_owned(), show(value), (*meaning).to_owned()]
        };
        f.write_str(&table(&["result", "value", "meaning"], self.rows.iter().map(row)))
    }
}

/// Five significant digits, and the start of a list.
fn show(value: &Value) -> String {
    const SHOWN: usize = 6;
    match value {
        Value::Array(items) => {
            let shown: Vec<String> = items.iter().take(SHOWN).map(show).collect();
            shown.join(", ") + if items.len() > SHOWN { ", ..." } else { "" }
        }
        Value::Number(number) if number.is_f64() => {
            let rounded = format!("{:.4e}", number.as_f64().unwrap_or_default());
            match rounded.parse::<f64>() {
                Ok(plain) if plain == 0.0 || (1e-4..1e9).contains(&plain.abs()) => {
                    plain.to_string()
                }
                _ => rounded,
            }
        }
        other => other.to_string(),
    }
}
