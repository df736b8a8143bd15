//! Places in a file, and messages that point at them.

use std::fmt;
use std::sync::Arc;

/// The most characters of a line that a message shows.
const EXCERPT: usize = 120;

/// A file's name and text, shared by every place in it.
#[derive(Debug)]
pub(super) struct Source {
    pub name: String,
    pub text: String,
}

/// A line and column of a file, or the file as a whole.
#[derive(Clone)]
pub struct Place {
    source: Arc<Source>,
    /// From 1; 0 is the whole file.
    line: usize,
    /// In characters, from 1.
    column: usize,
}

/// A setting with the place where it was written.
#[derive(Clone, Debug)]
pub struct Placed<T> {
    pub value: T,
    pub place: Place,
}

/// An error or a warning: what is wrong, where, and what to do about it.
#[derive(Clone, Debug, thiserror::Error)]
pub struct Problem {
    place: Place,
    cause: String,
    remedy: String,
}

impl Place {
    pub(super) fn file(name: impl fmt::Display, text: String) -> Self {
        Self { source: Arc::new(Source { name: name.to_string(), text }), line: 0, column: 0 }
    }

    /// Another place in the same file.
    pub(super) fn at(&self, line: usize, column: usize) -> Self {
        Self { source: Arc::clone(&self.source), line, column }
    }

    pub(super) fn line(&self) -> usize {
        self.line
    }

    pub(super) fn text(&self) -> &str {
        &self.source.text
    }

    pub(super) fn line_text(&self) -> Option<&str> {
        self.text().lines().nth(self.line.checked_sub(1)?)
    }

    /// A message that points here.
    pub fn problem(&self, cause: impl fmt::Display, remedy: impl fmt::Display) -> Problem {
        Problem { place: self.clone(), cause: cause.to_string(), remedy: remedy.to_string() }
    }

    /// The part of the line around the column, and how many characters of it precede the column.
    fn excerpt(&self) -> Option<(String, usize)> {
        let line = printable(self.line_text()?);
        let before = self.column.saturating_sub(1);
        let skipped = if before < EXCERPT { 0 } else { before - EXCERPT / 2 };
        Some((line.chars().skip(skipped).take(EXCERPT).collect(), before - skipped))
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&without_controls(&self.source.name))?;
        if self.line > 0 { write!(f, ":{}:{}", self.line, self.column) } else { Ok(()) }
    }
}

impl fmt::Debug for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl Problem {
    pub(super) fn line(&self) -> usize {
        self.place.line
    }

    /// The message on one line and without its excerpt, for a log or a status page.
    pub fn summary(&self) -> String {
        format!("{}: {}; {}", self.place, printable(&self.cause), printable(&self.remedy))
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}: {}", self.place, printable(&self.cause))?;
        if let Some((line, before)) = self.place.excerpt() {
            writeln!(f, "{:>5} | {line}", self.place.line)?;
            writeln!(f, "      | {:before$}^", "")?;
        }
        write!(f, " help: {}", printable(&self.remedy))
    }
}

/// A user's text made fit to print, character for character.
///
/// Private and public keys look alike, and a private one can be pasted anywhere. So every long
/// run of base64 is masked, unless it lacks the mixed case that tells a key from a path.
fn printable(text: &str) -> String {
    const SHORTEST_SECRET: usize = 24;
    let is_base64 = |c: &char| c.is_ascii_alphanumeric() || matches!(c, '+' | '/');
    let mut chars: Vec<char> = without_controls(text).chars().collect();
    for run in chars.split_mut(|c| !is_base64(c)) {
        let capitals = run.iter().filter(|c| c.is_ascii_uppercase()).count();
        if run.len() >= SHORTEST_SECRET && capitals >= 2 {
            run.fill('*');
        }
    }
    chars.into_iter().collect()
}

fn without_controls(text: &str) -> String {
    let harmless = |c: char| match c {
        '\t' => ' ',
        c if c.is_control() => char::REPLACEMENT_CHARACTER,
        c => c,
    };
    text.chars().map(harmless).collect()
}
