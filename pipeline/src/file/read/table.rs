//! One table of a file: its keys, their lines, and their values.

use toml::de::{DeTable, DeValue};

use super::document::Document;
use super::value::{queue, queues, wrong_type};
use crate::file::name::closest;
use crate::file::{Fault, Problem, check_name};
use crate::json::printable;

/// What other tools call a key, and what it is called here.
const SYNONYMS: [(&str, &str); 12] = [
    ("args", "command"),
    ("attempts", "max_attempts"),
    ("class", "hardware"),
    ("cmd", "command"),
    ("cores", "cpus"),
    ("environment", "env"),
    ("gpu", "hardware"),
    ("gpus", "hardware"),
    ("mem", "memory"),
    ("retries", "max_attempts"),
    ("type", "strategy"),
    ("vram", "min_vram"),
];

pub(super) struct Table<'a> {
    pub(super) document: &'a Document<'a>,
    /// As in its header, such as `stage.prove`. Empty for the top of the file.
    path: String,
    pub(super) line: usize,
    entries: &'a DeTable<'a>,
    /// Keys that are here in a wrong spelling, and so are not also reported as missing.
    misspelt: Vec<&'static str>,
}

impl<'a> Table<'a> {
    /// Opens a table, and reports what it holds besides `keys`.
    pub(super) fn open(
        document: &'a Document<'a>,
        path: String,
        line: usize,
        entries: &'a DeTable<'a>,
        keys: &'static [&'static str],
    ) -> Self {
        let mut table = Self { document, path, line, entries, misspelt: Vec::new() };
        for (key, value) in entries.iter().take_while(|_| !document.is_given_up()) {
            let key: &str = key.get_ref();
            if keys.contains(&key) {
                continue;
            }
            let synonym =
                SYNONYMS.iter().find(|(other, ours)| *other == key && keys.contains(ours));
            let meant = closest(key, keys).or(synonym.map(|(_, ours)| *ours));
            let fix = match meant {
                Some(meant) => format!("did you mean `{meant}`?"),
                None => format!("move or remove it; the keys here are {}", keys.join(", ")),
            };
            let kind = if value.get_ref().is_table() { "table" } else { "key" };
            let cause = format!("unknown {kind} `{}` in {}", printable(key), table.title());
            document.report(Fault::error(table.line_of(key), Problem::new(cause, fix)));
            table.misspelt.extend(meant);
        }
        table
    }

    fn title(&self) -> String {
        if self.path.is_empty() { "the file".to_owned() } else { format!("[{}]", self.path) }
    }

    /// The line of a key, or of the table if the key is absent.
    pub(super) fn line_of(&self, key: &str) -> usize {
        let entry = self.entries.get_key_value(key);
        entry.map_or(self.line, |(key, _)| self.document.line_at(key.span().start))
    }

    pub(super) fn has(&self, key: &str) -> bool {
        self.entries.contains_key(key)
    }

    /// Whether the key is here, if only in a wrong spelling or with a syntax error.
    pub(super) fn mentions(&self, key: &str) -> bool {
        self.has(key) || self.misspelt.contains(&key) || self.document.lost(self.line, key)
    }

    /// A key's value. `None` if it is absent, or is at fault and has been reported.
    pub(super) fn get<T>(
        &self,
        key: &str,
        convert: impl FnOnce(&DeValue) -> Result<T, Problem>,
    ) -> Option<T> {
        let value = convert(self.entries.get(key)?.get_ref());
        value.map_err(|problem| self.report(key, problem)).ok()
    }

    /// As `get`, with `default` for a key that is absent, but not for one that is at fault.
    pub(super) fn get_or<T>(
        &self,
        key: &str,
        convert: impl FnOnce(&DeValue) -> Result<T, Problem>,
        default: T,
    ) -> Option<T> {
        if self.mentions(key) { self.get(key, convert) } else { Some(default) }
    }

    /// As `get`, for a key that must be here.
    pub(super) fn require<T>(
        &self,
        key: &str,
        convert: impl FnOnce(&DeValue) -> Result<T, Problem>,
        fix: &str,
    ) -> Option<T> {
        if !self.mentions(key) {
            self.lacks(&format!("`{key}`"), fix);
        }
        self.get(key, convert)
    }

    pub(super) fn lacks(&self, what: &str, fix: &str) {
        let problem = Problem::new(format!("{} has no {what}", self.title()), fix);
        self.document.report(Fault::error(self.line, problem));
    }

    pub(super) fn report(&self, key: &str, problem: Problem) {
        self.document.report(Fault::error(self.line_of(key), self.about(key, problem)));
    }

    pub(super) fn error(&self, key: &str, cause: impl Into<String>, fix: impl Into<String>) {
        self.report(key, Problem::new(cause, fix));
    }

    pub(super) fn warn(&self, key: &str, cause: &str, fix: &str) {
        let problem = self.about(key, Problem::new(cause, fix));
        self.document.report(Fault::warning(self.line_of(key), problem));
    }

    fn about(&self, key: &str, problem: Problem) -> Problem {
        Problem { cause: format!("{}: {}", self.path_to(key), problem.cause), ..problem }
    }

    fn path_to(&self, key: &str) -> String {
        let dot = if self.path.is_empty() { "" } else { "." };
        format!("{}{dot}{}", self.path, printable(key))
    }

    /// The table under `key`, which may hold `keys`.
    pub(super) fn table(&self, key: &str, keys: &'static [&'static str]) -> Option<Self> {
        let Self { document, path, line, entries, .. } = self.map(key)?;
        Some(Self::open(document, path, line, entries, keys))
    }

    /// The table under `key`, whose keys are the user's to choose.
    pub(super) fn map(&self, key: &str) -> Option<Self> {
        let value = self.entries.get(key)?.get_ref();
        let (path, line) = (self.path_to(key), self.line_of(key));
        let Some(entries) = value.as_table() else {
            let fix = format!("write it as the table [{path}]");
            self.report(key, wrong_type(value, "a table", &fix));
            return None;
        };
        Some(Self { document: self.document, path, line, entries, misspelt: Vec::new() })
    }

    /// Its keys, in the order of the file. They end early if the file is given up.
    pub(super) fn keys(&self) -> impl Iterator<Item = &'a str> {
        let mut keys: Vec<_> = self.entries.keys().collect();
        keys.sort_by_key(|key| key.span().start);
        keys.into_iter().map(|key| &**key.get_ref()).take_while(|_| !self.document.is_given_up())
    }

    /// Each `[kind.NAME]` table with its name, in the order of the file.
    pub(super) fn named(&self, kind: &str, keys: &'static [&'static str]) -> Vec<(&'a str, Self)> {
        let Some(value) = self.entries.get(kind).map(|value| value.get_ref()) else {
            return Vec::new();
        };
        let is_table = |value: &toml::Spanned<DeValue>| value.get_ref().is_table();
        let has_names =
            value.as_table().is_some_and(|all| all.is_empty() || all.values().any(is_table));
        let Some(all) = has_names.then(|| self.map(kind)).flatten() else {
            let fix = format!("start each with a header such as [{kind}.my_name]");
            self.error(kind, format!("each {kind} is a table with a name"), fix);
            return Vec::new();
        };
        let open = |name| {
            if let Err(problem) = check_name(name) {
                all.report(name, problem);
            }
            Some((name, all.table(name, keys)?))
        };
        all.keys().filter_map(open).collect()
    }
}

/// The `input` and `output` of a stage or a collector. Each is empty if it is at fault.
pub(super) fn queues_of(table: &Table) -> (Vec<String>, String) {
    let inputs =
        table.require("input", queues, "name the queue that it reads: `input = \"QUEUE\"`");
    let output =
        table.require("output", queue, "name the queue that it writes: `output = \"QUEUE\"`");
    (inputs.unwrap_or_default(), output.unwrap_or_default())
}
