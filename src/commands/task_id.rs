//! A task's id on the command line, whole or only its start.

use std::collections::BTreeSet;
use std::str::FromStr;

use proofmill_ledger::Ledger;
use proofmill_pipeline::task::Id;

use crate::failure::{Failure, Result};

#[derive(Clone)]
pub(super) struct IdPrefix(String);

impl FromStr for IdPrefix {
    type Err = &'static str;

    fn from_str(text: &str) -> std::result::Result<Self, Self::Err> {
        if (1..=32).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_hexdigit()) {
            return Ok(Self(text.to_ascii_lowercase()));
        }
        Err("give a task's id of 32 hexadecimal digits, or the start of it")
    }
}

impl IdPrefix {
    pub(super) async fn resolve(&self, ledger: &Ledger) -> Result<Id> {
        let Self(prefix) = self;
        if let Ok(whole) = prefix.parse() {
            return Ok(whole);
        }
        let matching = |id: Id| id.to_string().starts_with(prefix).then_some(id);
        let mut found = ledger.tasks.scan(|key, _| matching(key.id)).await?;
        if found.is_empty() {
            found = ledger.history.tasks_with_prefix(prefix).await?;
        }
        match Vec::from_iter(BTreeSet::from_iter(found))[..] {
            [task] => Ok(task),
            [] => Err(Failure::work(format!("no known task's id starts with `{prefix}`"))),
            [one, other, ..] => Err(Failure::usage(format!(
                "`{prefix}` is too short to name one task: both {one} and {other} start with it"
            ))),
        }
    }
}
