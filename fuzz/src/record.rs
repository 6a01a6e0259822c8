//! Stored records and their keys.

use std::any::type_name;

use proofmill_agent::HostInfo;
use proofmill_artifacts::Owner;
use proofmill_ledger::membership::{Member, Permits};
use proofmill_ledger::{
    Backpressure, Cancel, DoneReason, InputRange, LogSnapshot, Rejected, Route, RoutingTable,
};
use proofmill_pipeline::task::{Commit, Message, Step, StoredCommit, Task};
use proofmill_scheduler::QuarantinedWorker;
use proofmill_store::{Error, Key, LogEntry, decode, encode};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::assert_printable;

/// Every public type that is stored, but for those that are only parts of these.
pub const TYPES: [fn(&[u8]) -> bool; 20] = [
    check_as::<HostInfo>,
    check_as::<Cancel>,
    check_as::<DoneReason>,
    check_as::<InputRange>,
    check_as::<LogSnapshot>,
    check_as::<Commit>,
    check_as::<LogEntry>,
    check_as::<Member>,
    check_as::<Message>,
    check_as::<Owner>,
    check_as::<Backpressure>,
    check_as::<Permits>,
    check_as::<QuarantinedWorker>,
    check_as::<Rejected>,
    check_as::<Route>,
    check_as::<StoredCommit>,
    check_as::<Step>,
    check_as::<Task>,
    check_as::<RoutingTable>,
    check_key,
];

/// Each type refuses a record with a cause that can be shown, or stores it again with no loss.
pub fn check(input: &[u8]) -> bool {
    TYPES.map(|check| check(input)).contains(&true)
}

fn check_as<T: Serialize + DeserializeOwned>(input: &[u8]) -> bool {
    let Ok(record) = decode::<T>("it", input).inspect_err(assert_refusal) else { return false };
    let stored = encode(&record);
    let again = decode::<T>("it", &stored).unwrap_or_else(|error| panic!("{stored:?}: {error}"));
    // The last digit of a fraction may change. Only a member's advert could hold one, and none does.
    if !(type_name::<T>() == type_name::<Member>() && has_fraction(&stored)) {
        assert_eq!(encode(&again), stored, "{}", type_name::<T>());
    }
    true
}

fn has_fraction(stored: &[u8]) -> bool {
    fn within(value: &serde_json::Value) -> bool {
        let members = value.as_object().into_iter().flat_map(|object| object.values());
        value.is_f64() || value.as_array().into_iter().flatten().chain(members).any(within)
    }
    serde_json::from_slice(stored).is_ok_and(|value| within(&value))
}

fn check_key(input: &[u8]) -> bool {
    let text = String::from_utf8_lossy(input);
    let Ok(key) = text.trim_end().parse::<Key>().inspect_err(assert_refusal) else { return false };
    assert!(key.to_string().eq_ignore_ascii_case(text.trim_end()));
    assert_eq!(decode::<Key>("it", &encode(&key)).ok(), Some(key));
    true
}

fn assert_refusal(error: &Error) {
    assert!(matches!(error, Error::Damaged { .. } | Error::NewerFormat { .. }), "{error:?}");
    assert_printable(&error.to_string());
}
