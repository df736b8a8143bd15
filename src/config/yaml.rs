//! Text to a tree of placed nodes, within limits that a hostile file cannot stretch.

use std::fmt;
use std::rc::Rc;

use serde::de::{Deserialize, Deserializer, MapAccess, SeqAccess, Visitor};
use serde_saphyr::{Error, Location, NonFiniteFloatPolicy, Spanned, UserMessageFormatter};

use super::node::{Node, Value};
use super::text::MAX_FILE;
use super::{Place, Problem};

const MAX_NODES: usize = 500_000;
const MAX_DEPTH: usize = 16;
const MAX_ALIASED_NODES: usize = 200_000;

/// Parses the file that `file` stands for.
pub fn parse(file: Place) -> Result<Node, Problem> {
    let options = serde_saphyr::options! {
        strict_booleans: true,
        with_snippet: false,
        emit_comments: false,
        non_finite_float_policy: NonFiniteFloatPolicy::AsString,
        budget: serde_saphyr::budget! {
            max_nodes: MAX_NODES,
            max_depth: MAX_DEPTH,
            max_total_scalar_bytes: 2 * MAX_FILE,
            // A hub's peers may all share one anchored `allow` list.
            enforce_alias_anchor_ratio: false,
        },
        alias_limits: serde_saphyr::alias_limits! { max_total_replayed_events: MAX_ALIASED_NODES },
    };
    match serde_saphyr::from_str_with_options(file.text(), options) {
        Ok(raw) => Ok(place_nodes(raw, &"".into(), &file)),
        Err(error) => Err(explain(&error, &file)),
    }
}

/// Parses the value of a command-line `flag`, on which a map needs no braces.
pub fn parse_argument(flag: &str, text: &str) -> Result<Node, Problem> {
    let text = text.trim();
    let is_bare = text.contains(':') && !text.starts_with('{') && !text.contains('\n');
    parse(Place::file(flag, if is_bare { format!("{{ {text} }}") } else { text.to_owned() }))
}

fn locate(file: &Place, location: Location) -> Place {
    file.at(location.line() as usize, location.column() as usize)
}

fn explain(error: &Error, file: &Place) -> Problem {
    let place = error.location().map_or_else(|| file.clone(), |location| locate(file, location));
    let line = place.line_text().unwrap_or_default();
    match error.original_error() {
        Error::Budget { .. }
        | Error::AliasReplayLimitExceeded { .. }
        | Error::AliasReplayStackDepthExceeded { .. } => place.problem(
            "the YAML expands to more than any configuration needs",
            format!(
                "keep it within {MAX_NODES} values, {MAX_DEPTH} levels and \
                 {MAX_ALIASED_NODES} values reached through aliases"
            ),
        ),
        Error::DuplicateMappingKey { key, .. } => place.problem(
            format!("`{}` is given twice", key.as_deref().unwrap_or("this key")),
            "keep one; each item of a list starts with its own `- `",
        ),
        Error::MultipleDocuments { .. } => place.problem(
            "the file holds more than one YAML document",
            "remove the `---` between them, or give each node a file of its own",
        ),
        other => {
            let message = other.render_with_formatter(&UserMessageFormatter);
            let cause = message.split(" at line ").next().unwrap_or_default();
            let remedy = if line.contains('\t') {
                "indent with spaces, not tabs"
            } else if line.contains("]:") {
                "put an IPv6 address in quotes, as in \"[fd00::1]:7420\""
            } else {
                "check the indentation, quotes and brackets here and on the line above"
            };
            place.problem(format!("not valid YAML: {cause}"), remedy)
        }
    }
}

fn place_nodes(raw: Spanned<Raw>, key: &Rc<str>, file: &Place) -> Node {
    let value = match raw.value {
        Raw::Empty => Value::Empty,
        Raw::Text(text) => Value::Text(text),
        Raw::Typed(text) => Value::Text(as_written(raw.defined, file).map_or(text, str::to_owned)),
        Raw::List(items) => {
            Value::List(items.into_iter().map(|item| place_nodes(item, key, file)).collect())
        }
        Raw::Map(entries) => {
            let entry = |(key, value): (Spanned<String>, _)| {
                (locate(file, key.defined), place_nodes(value, &key.value.into(), file))
            };
            Value::Map(entries.into_iter().map(entry).collect())
        }
    };
    Node { key: Rc::clone(key), place: locate(file, raw.defined), value }
}

/// The source of a scalar that YAML took for a number, so that a name like `1.10` stays itself.
fn as_written(location: Location, file: &Place) -> Option<&str> {
    let start = usize::try_from(location.span().byte_offset()?).ok()?;
    let len = usize::try_from(location.span().byte_len()?).ok()?;
    file.text().get(start..start + len)
}

enum Raw {
    Empty,
    Text(String),
    /// A number or a boolean.
    Typed(String),
    List(Vec<Spanned<Raw>>),
    Map(Vec<(Spanned<String>, Spanned<Raw>)>),
}

impl<'de> Deserialize<'de> for Raw {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(RawVisitor)
    }
}

struct RawVisitor;

impl<'de> Visitor<'de> for RawVisitor {
    type Value = Raw;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a value, a list or a map")
    }

    fn visit_unit<E>(self) -> Result<Raw, E> {
        Ok(Raw::Empty)
    }

    fn visit_str<E>(self, text: &str) -> Result<Raw, E> {
        Ok(Raw::Text(text.to_owned()))
    }

    fn visit_bool<E>(self, value: bool) -> Result<Raw, E> {
        Ok(Raw::Typed(value.to_string()))
    }

    fn visit_i64<E>(self, value: i64) -> Result<Raw, E> {
        Ok(Raw::Typed(value.to_string()))
    }

    fn visit_u64<E>(self, value: u64) -> Result<Raw, E> {
        Ok(Raw::Typed(value.to_string()))
    }

    fn visit_f64<E>(self, value: f64) -> Result<Raw, E> {
        Ok(Raw::Typed(value.to_string()))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Raw, A::Error> {
        let items = std::iter::from_fn(|| items.next_element().transpose());
        items.collect::<Result<_, _>>().map(Raw::List)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Raw, A::Error> {
        let entries = std::iter::from_fn(|| entries.next_entry().transpose());
        entries.collect::<Result<_, _>>().map(Raw::Map)
    }
}
