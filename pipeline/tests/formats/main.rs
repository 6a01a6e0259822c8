//! The pipeline file and JSON, as input and expected output.

mod collectors;
mod faults;
mod input;
mod json;
mod properties;
mod units;
mod valid;
mod wiring;

use std::path::Path;

use proofmill_pipeline::file::{Class, Classes, Faults, Pipeline, Severity};

/// Reads a file in `/etc/rollup`, for a binary with the class `gpu` and the strategy `quorum`.
fn parse(file: impl AsRef<[u8]>) -> Result<(Pipeline, Faults), Faults> {
    let shipped = Classes::from([("gpu".to_owned(), Class { gpus: 1, ..Class::default() })]);
    let folder = Path::new("/etc/rollup");
    Pipeline::parse_with_warnings(file.as_ref(), folder, &shipped, &["quorum".into()])
}

/// Checks a file against the faults that its comments expect, and no others.
///
/// `#! text` expects an error on its line whose cause or fix holds the text, `#? text` a warning.
#[track_caller]
fn check(annotated: &str) {
    let (mut file, mut expected) = (String::new(), Vec::new());
    for (index, line) in annotated.lines().enumerate() {
        let mut parts = line.split(" #");
        file += &format!("{}\n", parts.next().unwrap_or_default());
        expected.extend(parts.map(|note| (index + 1, note.starts_with('!'), note[1..].trim())));
    }
    let outcome = parse(&file);
    let (Ok((_, faults)) | Err(faults)) = &outcome;
    let matches = faults.len() == expected.len()
        && faults.iter().zip(&expected).all(|(fault, (line, is_error, text))| {
            fault.line == *line
                && (fault.severity == Severity::Error) == *is_error
                && fault.problem.to_string().contains(text)
        });
    assert!(matches, "{annotated}\n\ngave\n\n{faults}");
    assert_eq!(outcome.is_err(), expected.iter().any(|(_, is_error, _)| *is_error));
}

/// One text in every form in which an editor or a shell may save it.
fn as_people_save(text: &str) -> Vec<Vec<u8>> {
    let mut forms = Vec::new();
    for newline in ["\n", "\r\n", "\r"] {
        for mark in ["", "\u{feff}"] {
            let text = mark.to_owned() + &text.replace('\n', newline);
            forms.push(text.encode_utf16().flat_map(u16::to_le_bytes).collect());
            forms.push(text.encode_utf16().flat_map(u16::to_be_bytes).collect());
            forms.push(text.into_bytes());
        }
    }
    forms
}
