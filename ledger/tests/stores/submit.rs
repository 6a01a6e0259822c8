//! What a submission reads of the backlog.

use std::time::Duration;

use proofmill_ledger::{Ledger, Loader, OpenOptions, Submission};
use proofmill_pipeline::json::InputTask;
use proofmill_store::{Filter, Kind};
use serde_json::json;
use tokio::time::timeout;

use crate::nats::api;
use crate::rig::{NATS, RECORDS, SINGLES, connect, on, pause, pipeline};

async fn submit(ledger: &Ledger, blocks: std::ops::Range<u64>) -> usize {
    let task = |block: u64| InputTask { line: 1, block, payload: block.to_string() };
    let submission = Submission { queue: "blocks".to_owned(), ..Submission::default() };
    let loader = Loader::new(ledger, submission, blocks.map(task).collect()).await.unwrap();
    loader.load_all().await.unwrap().new
}

#[test]
fn a_few_tasks_go_in_no_further_than_max_depth() {
    on(NATS, async |mut rig| {
        let mut pipeline = pipeline();
        pipeline.delivery.max_depth = 100;
        let store = connect(rig.urls(), &pipeline).await;
        let ledger = Ledger::connect(store, pipeline.into(), OpenOptions::default()).await.unwrap();
        let (store, queue) = (rig.store().await, [Filter::reader(Kind::Task, "prove")]);
        let until_counted = async |count| {
            while store.count(&queue).await.unwrap() != Some(count) {
                pause().await;
            }
        };
        assert_eq!(submit(&ledger, 0..90).await, 90);
        until_counted(90).await;

        let mut too_many = Box::pin(submit(&ledger, 90..120));
        tokio::select! {
            new = &mut too_many => panic!("{new} went in"),
            () = until_counted(100) => {}
        }
        assert!(timeout(Duration::from_millis(200), too_many).await.is_err());
        until_counted(100).await;
    });
}

#[test]
fn a_few_tasks_go_into_a_queue_with_room_without_a_replay_of_it() {
    on(SINGLES, async |mut rig| {
        let (ledger, urls) = (rig.ledger().await, rig.urls());
        // A consumer stays for some seconds after its watch has ended.
        let replays = || {
            let listed = api(&urls, &format!("CONSUMER.LIST.{RECORDS}"), json!({}));
            let consumers = listed["consumers"].as_array().unwrap().iter();
            let replays = consumers.filter(|consumer| {
                consumer["config"].to_string().contains("task.prove")
                    && consumer["config"]["deliver_subject"].is_string()
            });
            replays.map(|consumer| consumer["name"].to_string()).collect::<Vec<_>>()
        };
        assert_eq!(submit(&ledger, 0..2000).await, 2000);
        assert!(!replays().is_empty(), "many tasks are worth a replay");
        // A server that is slow to count is asked for a replay instead.
        for block in 2000.. {
            let before = replays();
            assert_eq!(submit(&ledger, block..block + 1).await, 1);
            if replays().iter().all(|name| before.contains(name)) {
                break;
            }
            assert!(block < 2010, "each submission replays the queue");
        }
    });
}
