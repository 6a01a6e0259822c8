//! A TOML file that is being read, and the faults found in it so far.

use std::cell::{Cell, RefCell};

use super::syntax::is_header;
use crate::file::{Fault, Problem, Severity};

/// Nobody reads more, and finding a likely fix for each takes time.
pub(super) const MAX_ERRORS: usize = 200;

pub(super) struct Document<'a> {
    /// The lines as the user wrote them.
    pub lines: Vec<&'a str>,
    /// The lines on which the statements with syntax errors start.
    pub broken: Vec<usize>,
    /// The offsets of the line breaks in the text that was parsed.
    pub breaks: Vec<usize>,
    pub faults: RefCell<Vec<Fault>>,
    pub errors: Cell<usize>,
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
}
