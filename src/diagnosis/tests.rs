use std::path::Path;
use std::sync::Arc;

use proofmill_ledger::{Loader, OpenOptions, Submission};
use proofmill_pipeline::file::Pipeline;
use proofmill_pipeline::json::InputTask;
use proofmill_store::EmbeddedStore;

use super::*;

#[tokio::test]
async fn a_diagnosis_names_each_missing_block_and_holds_no_payload() {
    let file = "name = 'p'\n[collector.c]\ninput = 'blocks'\noutput = 'pairs'\n\
                strategy = 'sequential'\ncount = 2";
    let pipeline = Pipeline::parse(file.as_bytes(), Path::new("/"), &Default::default()).unwrap();
    let folder = tempfile::tempdir().unwrap();
    let store = Arc::new(EmbeddedStore::scratch(&folder.path().join("store")).unwrap());
    let ledger = Ledger::connect(store, pipeline.into(), OpenOptions::default()).await.unwrap();
    let task = |block: u64| InputTask { line: 1, block, payload: block.to_string() };
    let submission = Submission { queue: "blocks".to_owned(), ..Submission::default() };
    let loader = Loader::new(&ledger, submission, [0, 3, 4, 5].map(task).into()).await.unwrap();
    loader.load_all().await.unwrap();

    let Diagnosis { findings, tasks, .. } = diagnose(&ledger, &Default::default()).await.unwrap();
    let missing = findings.iter().filter(|finding| finding.state == WaitReason::Missing);
    assert_eq!(missing.map(|finding| finding.block).collect::<Vec<_>>(), [1, 2]);
    assert_eq!(tasks.iter().filter(|(_, task)| task.message.payload.is_none()).count(), 4);
}
