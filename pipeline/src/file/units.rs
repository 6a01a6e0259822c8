//! Durations and sizes. A unit is always required, and none that is ambiguous is accepted.

use std::time::Duration;

use super::Problem;
use crate::json::printable;
use crate::size::SIZE_UNITS;

const DAY: u64 = 86_400_000;
/// In milliseconds, largest first.
const TIME_UNITS: [(&str, u64); 5] =
    [("d", DAY), ("h", 3_600_000), ("m", 60_000), ("s", 1000), ("ms", 1)];
/// A century. Adding it to any clock is safe, and NATS can count it in nanoseconds.
const LONGEST: u64 = 36_500 * DAY;

/// Reads a duration such as `500ms`, `1.5s`, `40m`, `1h30m` or `7d`, to the millisecond.
pub fn parse_duration(text: &str) -> Result<Duration, Problem> {
    let fix = "write a number with ms, s, m, h or d, as in \"30s\" or \"1h30m\"";
    let malformed = || problem(text, "is not a duration", fix);
    // Each unit is smaller than the one before.
    let mut units = TIME_UNITS.iter();
    let (mut rest, mut millis) = (text.trim(), 0);
    loop {
        let (number, unit, after) = quantity(rest);
        let (_, scale) = units.find(|(name, _)| *name == unit).ok_or_else(malformed)?;
        millis += scaled(number, *scale).ok_or_else(malformed)?;
        rest = after;
        if rest.is_empty() {
            break;
        }
    }
    let millis = u64::try_from(millis).ok().filter(|millis| *millis <= LONGEST);
    let too_long = || problem(text, "is too long", "write at most \"36500d\"");
    millis.map(Duration::from_millis).ok_or_else(too_long)
}

/// Reads a size such as `24GB` (10⁹ bytes each) or `1.5GiB` (2³⁰ each), in bytes.
pub fn parse_size(text: &str) -> Result<u64, Problem> {
    let (number, unit, rest) = quantity(text.trim());
    let unit = SIZE_UNITS.iter().find(|(name, _)| name.eq_ignore_ascii_case(unit));
    let bytes = unit.filter(|_| rest.is_empty()).and_then(|(_, scale)| scaled(number, *scale));
    let fix = "write a number with B, kB, MB, GB, TB, KiB, MiB, GiB or TiB, as in \"16GiB\"";
    let bytes = bytes.ok_or_else(|| problem(text, "is not a size", fix))?;
    // The kernel reads limits as signed numbers.
    let bytes =
        i64::try_from(bytes).map_err(|_| problem(text, "is too large", "write a smaller size"))?;
    Ok(bytes.unsigned_abs())
}

/// A duration in the form that [`parse_duration`] reads, such as `1h30m`.
pub fn format_duration(duration: Duration) -> String {
    let mut rest = duration.as_millis();
    let mut text = String::new();
    for (unit, scale) in TIME_UNITS {
        let scale = u128::from(scale);
        if rest >= scale {
            text += &format!("{}{unit}", rest / scale);
            rest %= scale;
        }
    }
    if text.is_empty() { "0s".to_owned() } else { text }
}

fn problem(text: &str, what: &str, fix: &str) -> Problem {
    Problem::new(format!("\"{}\" {what}", printable(text)), fix)
}

/// Splits off a leading number and its unit.
fn quantity(text: &str) -> (&str, &str, &str) {
    let after_number = text.trim_start_matches(|c: char| c.is_ascii_digit() || c == '.');
    let number = &text[..text.len() - after_number.len()];
    let from_unit = after_number.trim_start();
    let rest = from_unit.trim_start_matches(char::is_alphabetic);
    (number, &from_unit[..from_unit.len() - rest.len()], rest.trim_start())
}

/// A decimal number times `scale`, rounded up. Floats would miss by a byte.
fn scaled(number: &str, scale: u64) -> Option<u128> {
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let digits: u64 = format!("{whole}{fraction}").parse().ok()?;
    let divisor = 10u128.checked_pow(fraction.len().try_into().ok()?)?;
    Some((u128::from(digits) * u128::from(scale)).div_ceil(divisor))
}
