//! The tree that a file becomes, and the ways to take typed values from it.

use std::fmt::Display;
use std::rc::Rc;

use super::units::Parsed;
use super::{Place, Placed, Problem};

/// A value with its place.
pub struct Node {
    /// The key that it belongs to. The items of a list have the list's.
    pub key: Rc<str>,
    pub place: Place,
    pub value: Value,
}

pub enum Value {
    Empty,
    Text(String),
    List(Vec<Node>),
    /// Each value with the place of its key.
    Map(Vec<(Place, Node)>),
}

impl Node {
    /// Reads a single value.
    pub fn parse<T>(&self, parser: impl FnOnce(&str) -> Parsed<T>) -> Result<T, Problem> {
        let (key, place) = (&self.key, &self.place);
        let text = match &self.value {
            Value::Text(text) => text.trim(),
            Value::Empty => "",
            Value::List(_) | Value::Map(_) => {
                let remedy = parser("").err().unwrap_or_else(|| "write one value".to_owned());
                return Err(place.problem(format!("`{key}` takes a single value here"), remedy));
            }
        };
        let refuse = |remedy| match text {
            "" => place.problem(format!("`{key}` has no value"), remedy),
            _ => place.problem(format!("`{key}` cannot be `{}`", abridged(text)), remedy),
        };
        if text.contains(char::REPLACEMENT_CHARACTER) {
            return Err(refuse("save the file as UTF-8".to_owned()));
        }
        if text.starts_with(['“', '”', '„', '‘', '’']) {
            return Err(refuse("use straight quotes (\") in place of curly ones".to_owned()));
        }
        parser(text).map_err(refuse)
    }

    /// [`Node::parse`], remembering the place.
    pub fn placed<T>(&self, parser: impl FnOnce(&str) -> Parsed<T>) -> Result<Placed<T>, Problem> {
        Ok(Placed { value: self.parse(parser)?, place: self.place.clone() })
    }

    /// The items of a list. Anything else is a list of one.
    pub fn items(&self) -> &[Node] {
        match &self.value {
            Value::List(items) => items,
            _ => std::slice::from_ref(self),
        }
    }

    /// Reads a map that is `what`, such as "a peer", and may hold only `keys`.
    pub fn map<'a>(&'a self, what: &str, keys: &[&str]) -> Result<Map<'a>, Problem> {
        let Value::Map(entries) = &self.value else {
            let remedy = format!("write `key: value` pairs, with the keys {}", listed(keys, "and"));
            return Err(self.place.problem(format!("expected {what} here"), remedy));
        };
        match entries.iter().find(|(_, node)| !keys.contains(&&*node.key)) {
            None => Ok(Map { what: what.to_owned(), place: &self.place, entries }),
            Some((place, Node { key, .. })) => {
                let remedy = match closest(key, keys) {
                    _ if key.contains(':') => "put a space after the colon".to_owned(),
                    Some(meant) => format!("did you mean `{meant}`?"),
                    None => format!("{what} takes {}", listed(keys, "and")),
                };
                Err(place.problem(format!("{what} has no key `{}`", abridged(key)), remedy))
            }
        }
    }

    /// Reads a `noun` whose `type` is one of `types`, each with the keys that it may hold.
    pub fn typed_map<'a, T: Copy>(
        &'a self,
        noun: &str,
        types: &[(&str, (T, &[&str]))],
    ) -> Result<(T, Map<'a>), Problem> {
        let mut every_key = vec!["type"];
        for key in types.iter().flat_map(|(_, (_, keys))| *keys) {
            if !every_key.contains(key) {
                every_key.push(key);
            }
        }
        let loose = self.map(&format!("a {noun}"), &every_key)?;
        let ((kind, keys), name) =
            loose.require("type", |text| Ok((one_of(text, types)?, text.to_lowercase())))?;
        Ok((kind, self.map(&format!("a {noun} of type {name}"), &[&["type"], keys].concat())?))
    }
}

/// A map whose keys are all known. A key with nothing after it counts as absent.
pub struct Map<'a> {
    what: String,
    pub place: &'a Place,
    entries: &'a [(Place, Node)],
}

impl<'a> Map<'a> {
    pub fn node(&self, key: &str) -> Option<&'a Node> {
        let mut nodes = self.entries.iter().map(|(_, node)| node);
        nodes.find(|node| *node.key == *key && !matches!(node.value, Value::Empty))
    }

    /// The place of the key's value, or failing that of the map.
    pub fn place_of(&self, key: &str) -> &'a Place {
        self.node(key).map_or(self.place, |node| &node.place)
    }

    /// The place of `inner` in the key's own map, or failing that of the key's value.
    pub fn place_within(&self, key: &str, inner: &str) -> &'a Place {
        let found = self.node(key).and_then(|node| match &node.value {
            Value::Map(entries) => entries.iter().find(|(_, node)| *node.key == *inner),
            _ => None,
        });
        found.map_or(self.place_of(key), |(_, node)| &node.place)
    }

    pub fn get<T>(
        &self,
        key: &str,
        parser: impl FnOnce(&str) -> Parsed<T>,
    ) -> Result<Option<T>, Problem> {
        self.node(key).map(|node| node.parse(parser)).transpose()
    }

    /// Overwrites a default if the key is there.
    pub fn set<T>(
        &self,
        key: &str,
        setting: &mut T,
        parser: impl FnOnce(&str) -> Parsed<T>,
    ) -> Result<(), Problem> {
        if let Some(value) = self.get(key, parser)? {
            *setting = value;
        }
        Ok(())
    }

    pub fn require<T>(&self, key: &str, parser: impl Fn(&str) -> Parsed<T>) -> Result<T, Problem> {
        self.get(key, &parser)?.ok_or_else(|| {
            // What a parser says of empty text is a description of what it wants.
            let wanted = parser("").err().unwrap_or_default();
            self.place.problem(format!("{} needs `{key}`", self.what), format!("add it: {wanted}"))
        })
    }

    /// The key's one value or list of values.
    pub fn items(&self, key: &str) -> &'a [Node] {
        self.node(key).map_or(&[], Node::items)
    }

    pub fn list<T>(
        &self,
        key: &str,
        parser: impl Fn(&str) -> Parsed<T>,
    ) -> Result<Vec<T>, Problem> {
        self.items(key).iter().map(|item| item.parse(&parser)).collect()
    }
}

/// The value of the choice that `text` names, in any case.
pub fn one_of<T: Copy>(text: &str, choices: &[(&str, T)]) -> Parsed<T> {
    let found = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(text));
    found.map(|&(_, value)| value).ok_or_else(|| {
        let names: Vec<&str> = choices.iter().map(|&(name, _)| name).collect();
        format!("write {}", listed(&names, "or"))
    })
}

/// The name of a peer or a class. It may hold any character; whatever shows it must escape it.
pub fn name(text: &str) -> Parsed<String> {
    const LONGEST: usize = 128;
    let fits = (1..=LONGEST).contains(&text.chars().count());
    fits.then(|| text.to_owned()).ok_or(format!("write a name of up to {LONGEST} characters"))
}

/// The error for a `what` that the entry at `first` has taken.
pub fn duplicate(what: impl Display, place: &Place, first: &Place, remedy: &str) -> Problem {
    place.problem(format!("{what} is already used on line {}", first.line()), remedy)
}

/// The known word that `word` is most likely a slip for.
pub fn closest<'a>(word: &str, known: &[&'a str]) -> Option<&'a str> {
    let word = abridged(word).to_lowercase();
    let likeness = |known: &str| strsim::normalized_damerau_levenshtein(&word, known);
    let best = known.iter().copied().max_by(|a, b| likeness(a).total_cmp(&likeness(b)))?;
    (likeness(best) > 0.6).then_some(best)
}

fn listed(words: &[&str], conjunction: &str) -> String {
    let quoted: Vec<String> = words.iter().map(|word| format!("`{word}`")).collect();
    match quoted.split_last() {
        Some((last, rest @ [_, ..])) => format!("{} {conjunction} {last}", rest.join(", ")),
        _ => quoted.concat(),
    }
}

/// Cuts at a word's end if it can, since a key that is cut short would escape masking.
fn abridged(text: &str) -> String {
    const LONGEST: usize = 80;
    let Some((cut, _)) = text.char_indices().nth(LONGEST) else { return text.to_owned() };
    let start = &text[..cut];
    format!("{}…", start.rsplit_once(' ').map_or(start, |(words, _)| words))
}
