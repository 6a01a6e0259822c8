//! Names on the command line.

use proofmill_pipeline::file::{Problem, check_name};

/// A name as a pipeline file would allow it.
pub(crate) fn plain_name(text: &str) -> Result<String, Problem> {
    check_name(text).map(|()| text.to_owned())
}

/// The name of an agent or a collector. It becomes part of paths and of what operators read.
pub(crate) fn member_name(text: &str) -> Result<String, String> {
    let plain = |c: char| c.is_ascii_alphanumeric() || "._-".contains(c);
    let sound =
        (1..=100).contains(&text.len()) && text.chars().all(plain) && !text.starts_with('.');
    sound.then(|| text.to_owned()).ok_or_else(|| {
        "a name is up to 100 letters, digits, `.`, `_` and `-`, with no `.` first".to_owned()
    })
}
