//! Picking one field out of a payload.

use std::borrow::Cow;
use std::io::{self, Read, Write, sink};
use std::ops::Range;

use super::grammar::Container;
use super::source::Source;
use super::{Cause, JsonError, MAX_FIELD, printable};

/// The compact JSON text of a payload's field, of at most [`MAX_FIELD`] bytes.
///
/// If no key is spelled `name`, its dots lead into nested objects. Reading stops at the first key
/// that is, so the rest of the payload is not checked. `None` if there is no such field, or if the
/// payload is not an object.
pub fn field(reader: impl Read, name: &str) -> Result<Option<String>, JsonError> {
    let mut source = Source::new(reader);
    let capture = |source: &mut Source<_>, depth| {
        let mut value = Capture::new(MAX_FIELD);
        source.value(depth, &mut value).map(|()| value)
    };
    let Some(found) = find(&mut source, name, capture)? else { return Ok(None) };
    found.into_text().map(Some).ok_or_else(|| source.invalid(Cause::FieldTooLong(printable(name))))
}

/// As [`field`], for a value of any size: where it lies in `payload`.
pub(super) fn locate(payload: &str, name: &str) -> Result<Option<Range<usize>>, JsonError> {
    find(&mut Source::new(payload.as_bytes()), name, |source, depth| {
        source.skip_space()?;
        let start = source.offset();
        source.value(depth, &mut sink()).map(|()| start..source.offset())
    })
}

/// What `take` makes of the field's value, which it reads at the given depth.
fn find<R: Read, T>(
    source: &mut Source<R>,
    name: &str,
    take: impl Fn(&mut Source<R>, usize) -> Result<T, JsonError>,
) -> Result<Option<T>, JsonError> {
    source.skip_bom()?;
    if source.skip_space()? != Some(b'{') {
        return Ok(None);
    }
    search(source, name, &take, 0)
}

/// Looks through the object that comes next. A nested one is always read to its end.
fn search<R: Read, T>(
    source: &mut Source<R>,
    name: &str,
    take: &impl Fn(&mut Source<R>, usize) -> Result<T, JsonError>,
    depth: usize,
) -> Result<Option<T>, JsonError> {
    // A key that matches is at its longest when each byte is written as `\u0000`.
    let longest_key = name.len() * 6 + 2;
    let (mut literal, mut nested) = (None, None);
    let mut more = source.enter(Container::Object, depth, &mut sink())?;
    while more {
        let mut key = Capture::new(longest_key);
        source.key(&mut key)?;
        source.colon(&mut sink())?;
        let key = key.into_text();
        let rest = key.as_deref().and_then(unquote).and_then(|key| name.strip_prefix(&*key));
        if rest == Some("") && literal.is_none() {
            literal = Some(take(source, depth + 1)?);
            if depth == 0 {
                break;
            }
        } else if let Some(path) = rest.and_then(|rest| rest.strip_prefix('.'))
            && nested.is_none()
            && source.skip_space()? == Some(b'{')
        {
            nested = search(source, path, take, depth + 1)?;
        } else {
            source.value(depth + 1, &mut sink())?;
        }
        more = source.more(Container::Object, &mut sink())?;
    }
    Ok(literal.or(nested))
}

/// Keeps what is written to it, unless that grows beyond a limit.
struct Capture {
    bytes: Option<Vec<u8>>,
    limit: usize,
}

impl Capture {
    fn new(limit: usize) -> Self {
        Self { bytes: Some(Vec::new()), limit }
    }

    fn into_text(self) -> Option<String> {
        String::from_utf8(self.bytes?).ok()
    }
}

impl Write for Capture {
    fn write(&mut self, more: &[u8]) -> io::Result<usize> {
        match &mut self.bytes {
            Some(bytes) if more.len() <= self.limit - bytes.len() => bytes.extend_from_slice(more),
            _ => self.bytes = None,
        }
        Ok(more.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// The text of a JSON string. `None` for any other value.
pub(super) fn unquote(raw: &str) -> Option<Cow<'_, str>> {
    let inner = raw.strip_prefix('"')?.strip_suffix('"')?;
    if inner.contains('\\') {
        serde_json::from_str(raw).ok().map(Cow::Owned)
    } else {
        Some(Cow::Borrowed(inner))
    }
}

/// The digits and radix of an unsigned integer, written in decimal or after `0x`.
pub(super) fn integer_digits(text: &str) -> Option<(&str, u32)> {
    let hex = text.strip_prefix("0x").or_else(|| text.strip_prefix("0X"));
    let (digits, radix) = hex.map_or((text, 10), |digits| (digits, 16));
    (!digits.is_empty() && digits.chars().all(|c| c.is_digit(radix))).then_some((digits, radix))
}

/// The name of the group that a field's JSON text stands for.
///
/// Strings lose their quotes and escapes. The spellings of an integer of up to 128 bits, such as
/// `7`, `"7"` and `"0x7"`, all become decimal. Longer ones, such as hashes, become lower case.
pub fn label(raw: &str) -> String {
    let text = unquote(raw).unwrap_or(Cow::Borrowed(raw));
    match integer_digits(&text).map(|(digits, radix)| u128::from_str_radix(digits, radix)) {
        Some(Ok(number)) => number.to_string(),
        Some(Err(_)) => text.to_ascii_lowercase(),
        None => text.into_owned(),
    }
}
