//! The kinds of value that keys take.

use std::collections::BTreeSet;
use std::num::NonZeroU32;
use std::ops::RangeInclusive;
use std::time::Duration;

use toml::de::DeValue;

use crate::file::check::{MAX_INPUTS, too_many_inputs};
use crate::file::name::suggest;
use crate::file::{Problem, check_name, check_queue_name, parse_duration, parse_size};
use crate::json::{MAX_BLOCK, printable};

/// The TOML parser holds brackets and dotted keys to this depth each, but not the two together.
const MAX_NESTING: usize = 80;

pub(super) fn too_deep() -> Problem {
    Problem::new(format!("lists and tables nest more than {MAX_NESTING} deep"), "flatten them")
}

pub(super) fn wrong_type(value: &DeValue, expected: &str, fix: &str) -> Problem {
    let found = match value {
        DeValue::String(text) => format!("the string \"{}\"", printable(text)),
        DeValue::Integer(_) | DeValue::Float(_) => "a number".to_owned(),
        DeValue::Array(_) => "a list".to_owned(),
        other => format!("a {}", other.type_str()),
    };
    Problem::new(format!("expected {expected}, found {found}"), fix)
}

pub(super) fn boolean(value: &DeValue) -> Result<bool, Problem> {
    let fix = "write true or false, without quotes";
    value.as_bool().ok_or_else(|| wrong_type(value, "true or false", fix))
}

/// A string that a process can be given. It may be empty.
pub(super) fn string(value: &DeValue) -> Result<String, Problem> {
    match value.as_str() {
        Some(text) if text.contains('\0') => {
            Err(Problem::new("the string holds a NUL character", "remove it"))
        }
        Some(text) => Ok(text.to_owned()),
        None => Err(wrong_type(value, "a string", "write one value, between double quotes")),
    }
}

pub(super) fn text(value: &DeValue) -> Result<String, Problem> {
    let text = string(value)?;
    if text.is_empty() {
        return Err(Problem::new("the string is empty", "fill it in, or remove it"));
    }
    Ok(text)
}

pub(super) fn name(value: &DeValue) -> Result<String, Problem> {
    string(value).and_then(|name| check_name(&name).map(|()| name))
}

pub(super) fn queue(value: &DeValue) -> Result<String, Problem> {
    string(value).and_then(|name| check_queue_name(&name).map(|()| name))
}

/// One queue, or a list of different ones.
pub(super) fn queues(value: &DeValue) -> Result<Vec<String>, Problem> {
    let queues = if value.is_array() { list(queue)(value)? } else { vec![queue(value)?] };
    if queues.is_empty() {
        return Err(Problem::new("the list is empty", "name at least one queue"));
    }
    if queues.len() > MAX_INPUTS {
        return Err(too_many_inputs());
    }
    let mut seen = BTreeSet::new();
    match queues.iter().find(|queue| !seen.insert(*queue)) {
        Some(queue) => Err(Problem::new(format!("`{queue}` is listed twice"), "remove one")),
        None => Ok(queues),
    }
}

pub(super) fn list<T>(
    item: impl Fn(&DeValue) -> Result<T, Problem>,
) -> impl Fn(&DeValue) -> Result<Vec<T>, Problem> {
    move |value| match value.as_array() {
        Some(items) => items.iter().map(|value| item(value.get_ref())).collect(),
        None => Err(wrong_type(value, "a list", "put it between square brackets")),
    }
}

/// One of a few words, each of which stands for a value.
pub(super) fn choice<T: Copy>(
    what: &str,
    choices: &[(&str, T)],
) -> impl Fn(&DeValue) -> Result<T, Problem> {
    move |value| {
        let typed = string(value)?;
        let chosen = choices.iter().find(|(word, _)| *word == typed);
        chosen.map(|(_, value)| *value).ok_or_else(|| {
            let words: Vec<_> = choices.iter().map(|(word, _)| *word).collect();
            Problem::new(format!("unknown {what} `{}`", printable(&typed)), suggest(&typed, &words))
        })
    }
}

pub(super) fn integer<T: TryFrom<i128> + PartialOrd + std::fmt::Display>(
    range: RangeInclusive<T>,
) -> impl Fn(&DeValue) -> Result<T, Problem> {
    move |value| {
        let fix = format!("write a whole number from {} to {}", range.start(), range.end());
        let Some(integer) = value.as_integer() else {
            return Err(wrong_type(value, "an integer", &format!("{fix}, without quotes")));
        };
        let number = i128::from_str_radix(integer.as_str(), integer.radix()).ok();
        let number = number.and_then(|number| T::try_from(number).ok());
        number.filter(|number| range.contains(number)).ok_or_else(|| {
            Problem::new(format!("{} is out of range", printable(&integer.to_string())), fix)
        })
    }
}

pub(super) fn count(value: &DeValue) -> Result<NonZeroU32, Problem> {
    integer(1..=u32::MAX)(value).map(|count| NonZeroU32::MIN.saturating_add(count - 1))
}

pub(super) fn block(value: &DeValue) -> Result<u64, Problem> {
    integer(0..=MAX_BLOCK)(value)
}

/// A wait, which may be left out by making it zero.
pub(super) fn pause(value: &DeValue) -> Result<Duration, Problem> {
    let fix = "write it in quotes and with a unit, as in \"30s\" or \"40m\"";
    parse_duration(value.as_str().ok_or_else(|| wrong_type(value, "a duration", fix))?)
}

pub(super) fn duration(value: &DeValue) -> Result<Duration, Problem> {
    match pause(value)? {
        Duration::ZERO => Err(Problem::new("the duration is zero", "raise it, or remove the key")),
        duration => Ok(duration),
    }
}

pub(super) fn size_or_zero(value: &DeValue) -> Result<u64, Problem> {
    let fix = "write it in quotes and with a unit, as in \"16GiB\"";
    parse_size(value.as_str().ok_or_else(|| wrong_type(value, "a size", fix))?)
}

pub(super) fn size(value: &DeValue) -> Result<u64, Problem> {
    match size_or_zero(value)? {
        0 => Err(Problem::new("the size is zero", "raise it, or remove the key")),
        bytes => Ok(bytes),
    }
}

/// Settings that something else will read.
pub(super) fn json(value: &DeValue) -> Result<serde_json::Value, Problem> {
    json_within(value, 0)
}

fn json_within(value: &DeValue, depth: usize) -> Result<serde_json::Value, Problem> {
    if depth > MAX_NESTING {
        return Err(too_deep());
    }
    let json = |inner: &DeValue| json_within(inner, depth + 1);
    Ok(match value {
        DeValue::String(text) => text.as_ref().into(),
        DeValue::Integer(_) => integer(i64::MIN..=i64::MAX)(value)?.into(),
        DeValue::Float(number) => {
            let number = number.as_str().parse().ok().and_then(serde_json::Number::from_f64);
            let not_finite = || Problem::new("the number is not finite", "write it in digits");
            number.ok_or_else(not_finite)?.into()
        }
        DeValue::Boolean(flag) => (*flag).into(),
        DeValue::Datetime(time) => time.to_string().into(),
        DeValue::Array(_) => list(json)(value)?.into(),
        DeValue::Table(table) => {
            let entries = table
                .iter()
                .map(|(key, value)| Ok((key.get_ref().to_string(), json(value.get_ref())?)));
            serde_json::Value::Object(entries.collect::<Result<_, Problem>>()?)
        }
    })
}
