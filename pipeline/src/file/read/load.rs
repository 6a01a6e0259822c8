//! From bytes to the top table of a file.

use std::cell::{Cell, RefCell};

use toml::de::DeTable;

use super::document::Document;
use super::syntax::blank_broken;
use super::table::Table;
use crate::file::MAX_FILE_SIZE;
use crate::file::fault::{Fault, Faults, Problem};
use crate::json::escaped;
use crate::json::text::decode;
use crate::size::format_size;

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
        Faults::new(vec![Fault::error(error.line as usize, problem)])
    })?;
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    let lines: Vec<_> = text.lines().collect();
    let mut sound = lines.clone();
    let (broken, faults): (_, Vec<_>) = blank_broken(&mut sound).into_iter().unzip();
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
