//! The promises that can be checked as the work goes along, from what provers and readers are given.

use std::collections::{BTreeMap, BTreeSet};

use proofmill_artifacts::Content;
use proofmill_ledger::Ledger;
use proofmill_pipeline::task::{Attachment, Blocks, Fork, Id, Lineage};
use proofmill_store::{Entry, Key, Kind};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::scenario::Part;

/// What a simulated prover writes.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Proof {
    /// What it proves.
    pub parts: Vec<Part>,
    /// `None` for a submitted block.
    pub author: Option<Author>,
    /// The content of its attachment, if it has one.
    pub file: Option<String>,
    pub padding: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Author {
    pub task: Id,
    /// Differs each time that a prover runs.
    pub run: u64,
    /// How many runs of the task may go on.
    pub accept: u32,
}

#[derive(Clone, Default)]
pub(crate) struct Witness {
    /// The first promise that was broken.
    pub broken: Option<String>,
    /// The first block of fork 1, of fork 2, and so on.
    pub cancels: Vec<u64>,
    pub all_submitted: bool,
    pub late_chunks: BTreeSet<Id>,
    /// The records that were stored with garbage in them.
    pub garbage: Vec<Key>,
    /// For each task, the runs whose output has been seen further on.
    runs: BTreeMap<Id, BTreeSet<u64>>,
    finished: BTreeSet<Id>,
    tasks: BTreeMap<(String, Blocks, Fork, Vec<Part>), Id>,
}

impl Witness {
    pub(crate) fn report(&mut self, broken: String) {
        self.broken.get_or_insert(broken);
    }

    /// The write of `finished` is a task's last.
    pub(crate) fn written(&mut self, Entry { key, value, .. }: &Entry) {
        if key.kind != Kind::Task || value.is_empty() {
            return;
        }
        if self.finished.contains(&key.id) {
            self.report(format!("guarantee 3: {key} was written again after it had finished"));
        } else if std::str::from_utf8(value).unwrap().contains(r#""state":{"finished""#) {
            self.finished.insert(key.id);
        }
    }

    /// Block `block`, as it stood when `fork` was the newest.
    pub(crate) fn block(&self, block: u64, fork: Fork) -> Part {
        let replaced = self.cancels.iter().take(fork as usize).rposition(|&from| from <= block);
        Part { block, fork: replaced.map_or(0, |index| index as Fork + 1), path: 0 }
    }

    /// Checks the proofs in one message, and gives what they prove.
    pub(crate) fn examine(
        &mut self,
        mut proofs: Vec<Proof>,
        blocks: Blocks,
        fork: Fork,
    ) -> Vec<Part> {
        for Author { task, run, accept } in proofs.iter().filter_map(|proof| proof.author) {
            let runs = self.runs.entry(task).or_default();
            runs.insert(run);
            if runs.len() > accept as usize {
                self.report(format!(
                    "guarantee 3: more than {accept} result of task {task} went on"
                ));
            }
        }
        proofs.dedup_by(|a, b| {
            let are_copies = |(a, b): (Author, Author)| a.task == b.task && a.run != b.run;
            a.author.zip(b.author).is_some_and(are_copies)
        });
        let parts: Vec<_> = proofs.into_iter().flat_map(|proof| proof.parts).collect();
        for part in &parts {
            if !blocks.contains(Blocks::one(part.block))
                || part.fork != self.block(part.block, fork).fork
            {
                self.report(format!(
                    "a straggler: {part:?} is in a message for {blocks} of fork {fork}"
                ));
            }
        }
        if !parts.is_sorted_by(|a, b| a < b) {
            self.report(format!("guarantee 4: a group has a repeat or a swap: {parts:?}"));
        }
        parts
    }

    /// A stage may run a task many times, but must not be given the same work as two tasks.
    pub(crate) fn given(&mut self, stage: &str, task: Id, lineage: &Lineage, parts: &[Part]) {
        let work = (stage.to_owned(), lineage.blocks, lineage.fork, parts.to_vec());
        if self.tasks.insert(work, task).is_some_and(|other| other != task) {
            self.report(format!("guarantee 4: `{stage}` got {parts:?} as two tasks"));
        }
    }
}

/// Fetches a message's proofs, however deeply collectors have nested them, and checks its files.
pub(crate) async fn unpack(
    ledger: &Ledger,
    payload: Content,
    attachments: &[Attachment],
) -> proofmill_store::Result<Result<Vec<Proof>, String>> {
    let (json, mut files) = (ledger.blobs.read_all(payload).await?, Vec::new());
    for attachment in attachments {
        files.push(ledger.blobs.read_all(Content::Stored(attachment.blob.clone())).await?);
    }
    let proofs = flatten(std::str::from_utf8(&json).unwrap());
    let expected = proofs.iter().filter_map(|proof| proof.file.as_deref());
    Ok(match expected.eq(files.iter().map(|file| std::str::from_utf8(file).unwrap())) {
        true => Ok(proofs),
        false => {
            Err(format!("guarantee 3: the attachments {files:?} are not those of their proofs"))
        }
    })
}

fn flatten(json: &str) -> Vec<Proof> {
    if !json.starts_with('[') {
        return vec![serde_json::from_str(json).unwrap()];
    }
    let elements: Vec<&RawValue> = serde_json::from_str(json).unwrap();
    elements.into_iter().flat_map(|element| flatten(element.get())).collect()
}
