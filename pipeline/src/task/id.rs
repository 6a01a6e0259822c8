//! Ids that every process derives alike, so that repeating a step makes nothing twice.

use std::cmp::Ordering;
use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

/// The name of a message, a task or any other record: 128 bits, shown as hex.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Id([u8; 16]);

impl Id {
    /// Sorts before every other id.
    pub const MIN: Self = Self([0; 16]);

    /// The root of the ids that serve one purpose.
    pub fn named(purpose: &str) -> Self {
        Self([0; 16]).with(purpose)
    }

    /// An id that depends on this one and on `part`.
    pub fn with(self, part: impl AsRef<[u8]>) -> Self {
        let digest = Sha256::new().chain_update(self.0).chain_update(part).finalize();
        Self(std::array::from_fn(|i| digest[i]))
    }

    /// An id that depends on this one and on a number.
    pub fn nth(self, number: u64) -> Self {
        self.with(number.to_be_bytes())
    }

    /// The id as an evenly spread number.
    pub fn as_u128(self) -> u128 {
        u128::from_be_bytes(self.0)
    }
}

/// The order of the bytes, without a call to `memcmp` at each step through a map.
impl Ord for Id {
    fn cmp(&self, other: &Self) -> Ordering {
        self.as_u128().cmp(&other.as_u128())
    }
}

impl PartialOrd for Id {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl AsRef<[u8]> for Id {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", self.as_u128())
    }
}

impl fmt::Debug for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// Text that is not an [`Id`].
#[derive(Debug, thiserror::Error)]
#[error("an id is 32 hexadecimal digits")]
pub struct BadId;

impl FromStr for Id {
    type Err = BadId;

    fn from_str(text: &str) -> Result<Self, BadId> {
        if text.len() != 32 || text.starts_with('+') {
            return Err(BadId);
        }
        u128::from_str_radix(text, 16).map(|id| Self(id.to_be_bytes())).map_err(|_| BadId)
    }
}

impl TryFrom<String> for Id {
    type Error = BadId;

    fn try_from(text: String) -> Result<Self, BadId> {
        text.parse()
    }
}

impl From<Id> for String {
    fn from(id: Id) -> Self {
        id.to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn derivation_is_part_of_the_stored_format() {
        assert_eq!(Id::named("a").nth(1).to_string(), "5bfc5d907b069e5b61d34a94764ded90");
    }

    #[test]
    fn parts_do_not_run_together() {
        assert_ne!(Id::named("ab").with("c"), Id::named("a").with("bc"));
    }

    #[test]
    fn only_32_hex_digits_parse() {
        let id = Id::named("a");
        assert_eq!(id.to_string().parse::<Id>().unwrap(), id);
        assert!(format!("+{}", "0".repeat(31)).parse::<Id>().is_err());
        assert!("abc".parse::<Id>().is_err());
    }
}
