//! A TOML file that is being read, and the faults found in it so far.

use std::cell::{Cell, RefCell};

use toml::de::DeTable;

use super::syntax::{blank_broken, is_header};
use super::table::Table;
use crate::file::{Fault, Faults, MAX_FILE_SIZE, Problem, Severity, format_size};
use crate::json::escaped;
use crate::json::text::decode;

/// Nobody reads more, and finding a likely fix for each takes time.
const MAX_ERRORS: usize = 200;

pub(super) struct Document<'a> {
    /// The lines as the user wrote them.
    lines: Vec<&'a str>,
    /// The lines on which the statements with syntax errors start.
    broken: Vec<usize>,
    /// The offsets of the line breaks in the text that was parsed.
    breaks: Vec<usize>,
    faults: RefCell<Vec<Fault>>,
    errors: Cell<usize>,
}

/// Runs `read` on the top of a file that may hold `keys`. Returns its value with the warnings.
///
/// `read` goes on after a fault, with a stand-in for what is missing, so that one pass finds
/// every fault. No value with a stand-in gets past this function.
pub(super) fn read_file<T>(
    bytes: &[u8],
    keys: &'static [&'static str],
    read: impl FnOnce(&Table) -> T,
) -> Result<(T, Faults), Faults> {
    if bytes.len() as u64 > MAX_FILE_SIZE {
        let cause = format!("the file is larger than {}", format_size(MAX_FILE_SIZE));
        let fix = "check that this is the right file, and keep data in files of its own";
        return Err(Faults::new(vec![Fault::error(1, Problem::new(cause, fix))]));
    }
    let text = decode(bytes).map_err(|error| {
        let problem = Problem::new(error.cause, "save the file as UTF-8");
        Faults::new(vec![Fault::error(error.line, problem)])
    })?;
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    let lines: Vec<_> = text.lines().collect();
    let mut sound = lines.clone();
    let (broken, faults): (_, Vec<_>) =
        blank_broken(&mut sound).into_iter().map(|broken| (broken.start, broken.fault)).unzip();
    let sound = sound.join("\n");
    let breaks = sound.match_indices('\n').map(|(at, _)| at).collect();
    let errors = Cell::new(faults.len());
    let document = Document { lines, broken, breaks, faults: RefCell::new(faults), errors };

    let top = DeTable::parse(&sound).map_err(|error| {
        let line = document.line_at(error.span().map_or(0, |span| span.start));
        let problem = Problem::new(escaped(error.message()), "check that this is a TOML file");
        document.report(Fault::error(line, problem));
        Faults::new(document.faults.take())
    })?;
    let value = read(&Table::open(&document, String::new(), 1, top.get_ref(), keys));
    let faults = Faults::new(document.faults.into_inner());
    if faults.errors() == 0 { Ok((value, faults)) } else { Err(faults) }
}

impl Document<'_> {
    pub(super) fn line_at(&self, offset: usize) -> usize {
        self.breaks.partition_point(|at| *at < offset) + 1
    }

    pub(super) fn report(&self, fault: Fault) {
        if self.is_given_up() {
            return;
        }
        self.errors.set(self.errors.get() + usize::from(fault.severity == Severity::Error));
        let problem = || Problem::new("too many faults to read on", "mend the others first");
        let fault = if self.is_given_up() { Fault::error(fault.line, problem()) } else { fault };
        self.faults.borrow_mut().push(fault);
    }

    /// Whether it has so many errors that no more are looked for.
    pub(super) fn is_given_up(&self) -> bool {
        self.errors.get() > MAX_ERRORS
    }

    /// Whether the table that starts on `line` had `key` in a statement with a syntax error.
    pub(super) fn lost(&self, line: usize, key: &str) -> bool {
        self.broken.iter().any(|&start| {
            start >= line
                && self.lines[start - 1].trim_start().starts_with(key)
                && !self.lines[line..start].iter().copied().any(is_header)
        })
    }

    pub(super) fn has_errors(&self) -> bool {
        self.errors.get() > 0
    }

    pub(super) fn has_syntax_errors(&self) -> bool {
        !self.broken.is_empty()
    }
}
