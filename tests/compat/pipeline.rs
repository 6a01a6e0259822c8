//! A pipeline with every built-in strategy, and the checks that its work was done once.
//!
//! The fixtures were written under this file, so its routes and the provers' outputs must stay.

use std::collections::BTreeMap;
use std::fs::{self, File};

use serde_json::{Value, json};

use crate::node::Chain;
use crate::support::{Project, blocks};

/// A block is split into parts such as `"7a"`, and its JSON travels with them as an attachment.
/// Results and done markers outlast any run of these tests.
pub(crate) const PIPELINE: &str = r#"
name = "compat"
delivery = { keep_results = "36500d", keep_done = "36500d" }

[stage.split]
input = "blocks"
output = "parts"
command = ["./split"]
writable = ["shared"]
fan_out = true

[stage.prove]
input = "parts"
output = "proofs"
command = ["./prove"]
writable = ["shared"]
no_retry_exit_codes = [9]

[stage.merge]
input = "neighbours"
output = "merged"
command = ["./merge"]
writable = ["shared"]

[collector.fold]
input = "proofs"
output = "folded"
strategy = "tree"
merge = "merge"

[collector.gather]
input = "proofs"
output = "sets"
strategy = "match"

[collector.batch]
input = "sets"
output = "batches"
strategy = "sequential"
count = 2
first_block = 1

[collector.chain]
input = "sets"
output = "final"
strategy = "ordered"
first_block = 1
"#;

const SPLIT: &str = r#"
cp $in $PROOFMILL_ATTACH_TO/block
echo '["Na","Nb","Nc"]' | sed s/N/$PROOFMILL_BLOCK/g > $out
echo $PROOFMILL_BLOCK split $PROOFMILL_AGENT >> shared/proved
"#;

const PROVE: &str = r#"
part=$(tr -d '"' < $in)
echo proving $part | tee -a shared/started
[ ! -e shared/fail-$part ] || exit 9
[ ! -e shared/gate-$part ] || flock -s shared/gate-$part true
cp ${in%/*}/block $PROOFMILL_ATTACH_TO/block
cp $in $out
echo $PROOFMILL_BLOCK ${part#$PROOFMILL_BLOCK} $PROOFMILL_AGENT >> shared/proved
"#;

const MERGE: &str = r#"
sed 's/[][]//g; s/","//' $in > $out
echo $PROOFMILL_BLOCK merge $PROOFMILL_AGENT >> shared/proved
"#;

/// The proofs of one block, sorted.
const PROOFS: [&str; 6] = ["a", "b", "c", "merge", "merge", "split"];

pub(crate) fn project() -> Project {
    let project = Project::new(PIPELINE);
    project.script("split", SPLIT).script("prove", PROVE).script("merge", MERGE);
    project
}

/// Holds up the proof of a part until it is dropped.
pub(crate) fn gate(project: &Project, part: &str) -> File {
    let file = File::create(project.path(&format!("shared/gate-{part}"))).unwrap();
    file.lock().unwrap();
    file
}

/// The results of an even number of blocks.
pub(crate) fn results_of(blocks: usize) -> usize {
    2 * blocks + blocks / 2
}

/// The proofs that have been finished, by block.
pub(crate) fn proved(project: &Project) -> BTreeMap<usize, Vec<String>> {
    let mut proved = BTreeMap::<_, Vec<_>>::new();
    for line in project.lines("shared/proved") {
        let words: Vec<_> = line.split(' ').collect();
        proved.entry(words[0].parse().unwrap()).or_default().push(words[1].to_owned());
    }
    proved.values_mut().for_each(|proofs| proofs.sort());
    proved
}

/// Each proof of blocks 1 to `count` was made once, or once on each fork if the block was `replaced`.
#[track_caller]
pub(crate) fn assert_proved_once(project: &Project, count: usize, replaced: &[usize]) {
    let expected = (1..=count).map(|block| {
        let forks = 1 + usize::from(replaced.contains(&block));
        (block, PROOFS.iter().flat_map(|&proof| vec![proof.to_owned(); forks]).collect())
    });
    assert_eq!(proved(project), expected.collect());
}

/// What is left of the lines of `results --reorgs` once each cancel has voided what came before it.
pub(crate) fn standing(lines: &[Value]) -> Vec<Value> {
    let mut results: Vec<Value> = Vec::new();
    for line in lines {
        let last = |result: &Value| result["last_block"].as_u64().or(result["block"].as_u64());
        match line["cancelled"]["from_block"].as_u64() {
            Some(from) => results.retain(|result| last(result) < Some(from)),
            None => results.push(line.clone()),
        }
    }
    results
}

/// Each block of `chain` came out once and whole on each queue, and in order on `final`. The
/// results' attachments are in the project's folder `saved`.
#[track_caller]
pub(crate) fn assert_released(project: &Project, lines: &[Value], chain: &Chain) {
    let (results, count) = (standing(lines), chain.branches.len() as u64 - 1);
    let on = |queue: &str| -> Vec<_> {
        results.iter().filter(|result| result["queue"] == queue).cloned().collect()
    };
    let payloads = |queue| -> Vec<_> {
        let mut results = on(queue);
        results.sort_by_key(|result| result["block"].as_u64());
        results.iter().map(|result| result["payload"].clone()).collect()
    };
    let parts = |block: u64| ["a", "b", "c"].map(|part| format!("{block}{part}"));
    assert_eq!(blocks(&on("final")), Vec::from_iter(1..=count));
    assert_eq!(payloads("final"), Vec::from_iter((1..=count).map(|block| json!(parts(block)))));
    let folded = (1..=count).map(|block| json!(parts(block).concat()));
    assert_eq!(payloads("folded"), Vec::from_iter(folded));
    let batches = (1..count).step_by(2).map(|block| json!([parts(block), parts(block + 1)]));
    assert_eq!(payloads("batches"), Vec::from_iter(batches));

    for result in on("final") {
        let (id, block) = (result["id"].as_str().unwrap(), result["block"].as_u64().unwrap());
        for part in 0..3 {
            let saved = fs::read(project.path(&format!("saved/{id}/{part}-block"))).unwrap();
            let saved: Value = serde_json::from_slice(&saved).unwrap();
            assert!(saved == chain.block(block as usize, true), "block {block} has another's file");
        }
    }
}
