//! Tying a kind of record to its type.

use proofmill_pipeline::task::Id;
use serde::de::DeserializeOwned;

use crate::{Filter, Key, Kind, Revision};

/// A type that is stored. To add one, implement this beside it, and [register](crate::Quarantine::register) it.
///
/// [`Kind`] is a released enum, so a new type shares [`Kind::Format`], under a name of its own.
pub trait Record: DeserializeOwned {
    /// The first part of its keys.
    const KIND: Kind;

    /// Picks all its records. A type that shares its kind with others picks fewer.
    fn filter() -> Filter {
        Filter::all(Self::KIND)
    }

    /// The key of its record with this id.
    fn at(id: Id) -> Key {
        Key::new(Self::KIND, id)
    }

    /// The key of its record that is known by `name`.
    fn named(name: &str) -> Key {
        Key::named(Self::KIND, name)
    }

    /// The key of its only record.
    fn sole() -> Key {
        Key::sole(Self::KIND)
    }
}

/// A record, and the revision at which it was read.
#[derive(Clone, Debug)]
pub struct Versioned<T> {
    /// The record.
    pub record: T,
    /// What a write must expect, to replace it.
    pub revision: Revision,
}
