//! Names. They become parts of NATS subjects and of paths, so their alphabet is small.

use super::Problem;
use crate::json::printable;

const LONGEST: usize = 64;

/// Checks the name of a pipeline, stage, collector, class or tag.
pub fn check_name(name: &str) -> Result<(), Problem> {
    check(name, [name], "use 1 to 64 ASCII letters, digits, `_` and `-`")
}

/// Checks the name of a queue, which may also hold single dots between its parts.
pub fn check_queue_name(name: &str) -> Result<(), Problem> {
    let fix = "use 1 to 64 ASCII letters, digits, `_` and `-`, with single dots between parts";
    check(name, name.split('.'), fix)
}

fn check<'a>(
    name: &str,
    parts: impl IntoIterator<Item = &'a str>,
    fix: &str,
) -> Result<(), Problem> {
    if name == "_" {
        return Err(Problem::new("the name `_` is reserved", "choose another name"));
    }
    let allowed = |byte: u8| byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'-');
    let sound = |part: &str| !part.is_empty() && part.bytes().all(allowed);
    if name.len() <= LONGEST && parts.into_iter().all(sound) {
        return Ok(());
    }
    Err(Problem::new(format!("\"{}\" is not a valid name", printable(name)), fix))
}

/// The choice that `typed` is most likely a misspelling of.
pub(super) fn closest<'a>(typed: &str, choices: &[&'a str]) -> Option<&'a str> {
    // Comparing takes time, and no slip makes a name this long.
    let typed = Some(typed).filter(|typed| typed.len() <= 2 * LONGEST)?.to_ascii_lowercase();
    let scored = choices.iter().filter_map(|choice| {
        let distance = strsim::osa_distance(&typed, &choice.to_ascii_lowercase());
        (distance <= (choice.len() / 3).clamp(1, 3)).then_some((distance, *choice))
    });
    scored.min().map(|(_, choice)| choice)
}

/// The fix for a word that is none of the choices.
pub(super) fn suggest(typed: &str, choices: &[&str]) -> String {
    let all = choices.join(", ");
    match closest(typed, choices) {
        Some(choice) => format!("did you mean `{choice}`? The choices are {all}"),
        None => format!("use one of {all}"),
    }
}
