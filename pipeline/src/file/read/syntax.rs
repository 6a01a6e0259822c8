//! Getting past TOML syntax errors, so that they hide no other fault.
//!
//! The parser's own recovery can drop the rest of the file, or blame each later line. So the
//! broken statement is blanked out, and the file is parsed again.

use toml::de::DeTable;

use super::value::too_deep;
use crate::file::{Fault, Problem};
use crate::json::escaped;

/// A file with more syntax errors is probably not TOML at all.
const MAX_ERRORS: usize = 20;
/// How many lines before an error the start of its statement is looked for.
const LOOK_BACK: usize = 100;
/// How many bytes are parsed in all, in the search for the errors after the first.
const BUDGET: usize = 4 << 20;
/// The errors of a larger text could fill the memory, so only the first that the parser meets is kept.
const MAX_RECOVERABLE: usize = 256 << 10;

/// Blanks out the broken statements, and with too many of them the rest of the file.
///
/// Gives the line on which each starts, counted from 1, and its fault.
pub(super) fn blank_broken(lines: &mut [&str]) -> Vec<(usize, Fault)> {
    let size: usize = lines.iter().map(|line| line.len() + 1).sum();
    let (mut broken, mut parses) = (Vec::new(), 0..BUDGET / size.max(1));
    while let Some((at, message)) = first_error(lines) {
        let is_last = broken.len() == MAX_ERRORS || (parses.next().is_none() && !broken.is_empty());
        let starts = (at.saturating_sub(LOOK_BACK)..=at).rev().zip(&mut parses);
        let sound_before = |start: &usize| first_error(&lines[..*start]).is_none();
        let start = starts.map(|(start, _)| start).find(sound_before).unwrap_or(at);
        let mut end = start + length(&lines[start..]);
        let fault = if is_last {
            end = lines.len();
            let cause = "too many syntax errors to read on";
            Fault::error(at + 1, Problem::new(cause, "check that this is a TOML file"))
        } else if at >= end {
            let fix = "add the closing bracket or quotes";
            Fault::error(start + 1, Problem::new("invalid TOML: the value is not closed", fix))
        } else {
            Fault::error(at + 1, problem(&message, lines[at]))
        };
        lines[start..end].fill("");
        broken.push((start + 1, fault));
        if is_last {
            break;
        }
    }
    broken
}

/// The index of the first line at fault, and the parser's message.
fn first_error(lines: &[&str]) -> Option<(usize, String)> {
    let text = lines.join("\n");
    let offset = |error: &toml::de::Error| error.span().map_or(0, |span| span.start);
    let error = if text.len() > MAX_RECOVERABLE {
        DeTable::parse(&text).err()?
    } else {
        DeTable::parse_recoverable(&text).1.into_iter().min_by_key(offset)?
    };
    let line = text.bytes().take(offset(&error)).filter(|byte| *byte == b'\n').count();
    Some((line, error.message().to_owned()))
}

/// How many lines the first statement seems to take. A header takes its table with it.
fn length(lines: &[&str]) -> usize {
    let until =
        |stop: fn(&str) -> bool| 1 + lines[1..].iter().take_while(|line| !stop(line)).count();
    let unclosed = |open, close| lines[0].matches(open).count() > lines[0].matches(close).count();
    let table = until(is_header);
    if is_header(lines[0]) {
        table
    } else if unclosed('{', '}') {
        let closer = until(|line| line.trim_start().starts_with('}'));
        if closer < table { closer + 1 } else { 1 }
    } else if unclosed('[', ']') || lines[0].contains("\"\"\"") || lines[0].contains("'''") {
        table.min(until(is_assignment))
    } else {
        1
    }
}

pub(super) fn is_header(line: &str) -> bool {
    line.trim_start().starts_with('[')
}

fn is_assignment(line: &str) -> bool {
    line.trim_start().starts_with(char::is_alphabetic) && line.contains('=')
}

fn problem(message: &str, line: &str) -> Problem {
    if message.contains("recursion") {
        return too_deep();
    }
    let fix = if message.contains("duplicate") {
        "remove or rename one of the two"
    } else if message.contains("unclosed") {
        "add the closing bracket"
    } else if message.contains("missing comma") {
        "put a comma between the values, and close each bracket"
    } else if message.contains("escape") {
        "double the backslash, or put the text in single quotes"
    } else if line.contains(|c: char| c.is_whitespace() && !c.is_ascii()) {
        "the line holds a no-break or other special space: type plain ones in its place"
    } else if line.contains(['“', '”', '‘', '’']) {
        "the line holds curly quotes: type straight ones in their place"
    } else {
        "write `key = value` or `[table]`, with text, durations and sizes between double quotes"
    };
    Problem::new(format!("invalid TOML: {}", escaped(message)), fix)
}
