//! The two ends that plain NATS clients see: the log of results, and the ingress stream.

use futures_util::TryStreamExt;
use futures_util::future::join_all;
use proofmill_ledger::membership::{Membership, Offer};
use proofmill_pipeline::task::{Holder, Role};
use proofmill_store::{LogEntry, LogReader, Store};

use crate::nats::request;
use crate::rig::{ALL, NATS, answered, id, on, pause, stream_info};

pub(crate) fn entry(queue: Option<&str>, number: u64) -> LogEntry {
    LogEntry {
        queue: queue.map(str::to_owned),
        id: id(number),
        headers: [("Proofmill-Block".to_owned(), number.to_string())].into(),
        body: format!("[{number}]").into(),
    }
}

pub(crate) async fn append(store: &dyn Store, entry: &LogEntry) {
    answered(async || store.append(entry).await).await.unwrap();
}

/// All that comes before the reader says that it has reached the end.
pub(crate) async fn backlog(reader: &mut LogReader) -> Vec<LogEntry> {
    let mut entries = Vec::new();
    while let Some(entry) = reader.try_next().await.unwrap().unwrap() {
        entries.push(entry);
    }
    entries
}

#[test]
fn the_log_keeps_its_order_and_takes_each_id_once() {
    on(ALL, async |mut rig| {
        let store = rig.store().await;
        assert_eq!(backlog(&mut store.read_log(None, 0)).await, []);
        let all = [entry(Some("a"), 0), entry(Some("b"), 1), entry(None, 2), entry(Some("a"), 3)];
        let mut floors = Vec::new();
        for entry in &all {
            join_all([(); 4].map(|()| append(&*store, entry))).await;
            floors.push(store.log_floor());
        }
        append(&*store, &all[0]).await;

        assert_eq!(backlog(&mut store.read_log(None, 0)).await, all);
        assert_eq!(backlog(&mut store.read_log(None, floors[1])).await, all[2..]);
        assert_eq!(backlog(&mut store.read_log(None, floors[3])).await, []);
        let mut reader = store.read_log(Some("b"), 0);
        assert_eq!(backlog(&mut reader).await, all[1..3]);
        append(&*store, &entry(Some("a"), 4)).await;
        append(&*store, &entry(Some("b"), 5)).await;
        assert_eq!(reader.try_next().await.unwrap().unwrap(), Some(entry(Some("b"), 5)));
    });
}

#[test]
fn what_plain_clients_publish_becomes_tasks_and_leaves_the_ingress_stream() {
    on(NATS, async |mut rig| {
        let (ledger, urls) = (rig.ledger().await, rig.urls());
        let publish = |blocks: [u64; 2]| {
            let bodies = blocks.map(|block| block.to_string());
            for answer in request(&urls, "proofmill.suite.in.blocks", bodies) {
                assert!(answer.unwrap()["error"].is_null());
            }
        };
        publish([1, 2]);
        let leader = Holder { host: "leader".to_owned(), incarnation: ledger.records.new_id() };
        let _leader = Membership::join(&ledger, Role::Collector, leader, Offer::default()).await;
        publish([2, 3]);
        while stream_info(&urls, "in")["state"]["messages"] != 0 {
            pause().await;
        }
        let blocks = ledger.tasks.scan(|_, task| Some(task.message.lineage.blocks.first));
        let mut blocks = blocks.await.unwrap();
        blocks.sort();
        assert_eq!(blocks, [1, 2, 3]);
    });
}
