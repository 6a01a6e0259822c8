//! Where records live, and how a watch picks some of them.

use std::fmt;
use std::str::FromStr;

use proofmill_pipeline::task::Id;
use serde::{Deserialize, Serialize};

use crate::error::Error;

/// Stands for a reader or a lane where a record has none.
pub const NONE: &str = "_";

macro_rules! kinds {
    ($($(#[$doc:meta])* $kind:ident = $token:literal,)*) => {
        /// The first part of a key. Its owner ties it to a type with [`Record`](crate::Record).
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub enum Kind {
            $($(#[$doc])* $kind,)*
        }

        impl Kind {
            fn token(self) -> &'static str {
                match self {
                    $(Self::$kind => $token,)*
                }
            }

            fn from_token(token: &str) -> Option<Self> {
                match token {
                    $($token => Some(Self::$kind),)*
                    _ => None,
                }
            }
        }
    };
}

kinds! {
    /// A task of a stage.
    Task = "task",
    /// An input of a collector.
    Input = "input",
    /// A message that was malformed, a duplicate or late.
    Rejected = "rejected",
    /// How far a collector has come with one group, and the decision that it is applying.
    Barrier = "barrier",
    /// Marks an id as used. Nobody watches these, so they can be kept for days.
    Done = "done",
    /// Who needs a blob.
    Blob = "blob",
    /// A released message that does not fit in the log of results.
    Result = "result",
    /// Which queues the stages and collectors read.
    Route = "route",
    /// The start of a fork.
    Cancel = "cancel",
    /// Which blocks the pipeline was given first.
    Extent = "extent",
    /// Which queues are full.
    Pressure = "pressure",
    /// An agent or a collector.
    Member = "member",
    /// A member's latest heartbeat.
    Beat = "beat",
    /// An operator's order that a host take no work.
    Drain = "drain",
    /// Marks a pipeline that no one file describes.
    Open = "open",
    /// The settings of a stage or a collector that has no file.
    Settings = "settings",
    /// A message of an open pipeline, kept for readers that are yet to join.
    Retained = "retained",
    /// How far a block source has come.
    Source = "source",
    /// Whose store this is, and in which format.
    Format = "format",
}

/// The place of a record. Its id alone is unique; the rest lets a watch pick what it needs.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Key {
    /// What it holds.
    pub kind: Kind,
    /// The stage or collector that it belongs to.
    pub reader: String,
    /// The hardware class that a task names in place of its stage's.
    pub lane: String,
    /// Its identity.
    pub id: Id,
}

impl Key {
    /// The key of a record that belongs to no reader.
    pub fn new(kind: Kind, id: Id) -> Self {
        Self::of(kind, NONE, id)
    }

    /// The key of one of `reader`'s records.
    pub fn of(kind: Kind, reader: &str, id: Id) -> Self {
        Self { kind, reader: reader.to_owned(), lane: NONE.to_owned(), id }
    }

    /// The key of the record of this kind that is known by `name`.
    pub fn named(kind: Kind, name: &str) -> Self {
        Self::new(kind, Id::named(kind.token()).with(name))
    }

    /// The key of the only record of this kind.
    pub fn sole(kind: Kind) -> Self {
        Self::named(kind, NONE)
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}.{}.{}", self.kind.token(), self.reader, self.lane, self.id)
    }
}

impl FromStr for Key {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let parse = || {
            let [kind, reader, lane, id] = text.split('.').collect::<Vec<_>>()[..] else {
                return None;
            };
            let (kind, id) = (Kind::from_token(kind)?, id.parse().ok()?);
            Some(Self { kind, reader: reader.to_owned(), lane: lane.to_owned(), id })
        };
        parse().ok_or_else(|| {
            Error::damaged(format!("the key {text:?}"), "it is not kind.reader.lane.id")
        })
    }
}

impl TryFrom<String> for Key {
    type Error = Error;

    fn try_from(text: String) -> Result<Self, Error> {
        text.parse()
    }
}

impl From<Key> for String {
    fn from(key: Key) -> Self {
        key.to_string()
    }
}

/// Picks the keys that agree with every part it gives. The filters of one watch must not overlap.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Filter {
    kind: Kind,
    reader: Option<String>,
    lane: Option<String>,
    id: Option<Id>,
}

impl Filter {
    /// Every record of a kind.
    pub fn all(kind: Kind) -> Self {
        Self { kind, reader: None, lane: None, id: None }
    }

    /// One reader's records of a kind.
    pub fn reader(kind: Kind, reader: &str) -> Self {
        Self { reader: Some(reader.to_owned()), ..Self::all(kind) }
    }

    /// The tasks in one lane of a stage.
    pub fn lane(stage: &str, lane: &str) -> Self {
        Self { lane: Some(lane.to_owned()), ..Self::reader(Kind::Task, stage) }
    }

    /// One record.
    pub fn key(key: Key) -> Self {
        Self { kind: key.kind, reader: Some(key.reader), lane: Some(key.lane), id: Some(key.id) }
    }

    /// Whether it picks `key`.
    pub fn matches(&self, key: &Key) -> bool {
        self.kind == key.kind
            && self.reader.as_ref().is_none_or(|reader| *reader == key.reader)
            && self.lane.as_ref().is_none_or(|lane| *lane == key.lane)
            && self.id.is_none_or(|id| id == key.id)
    }
}

/// Shown as a key is, with `*` for the parts that are left open.
impl fmt::Display for Filter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let id = self.id.map(String::from);
        let [reader, lane, id] =
            [&self.reader, &self.lane, &id].map(|part| part.as_deref().unwrap_or("*"));
        write!(f, "{}.{reader}.{lane}.{id}", self.kind.token())
    }
}
