//! What changes the settings of streams, and what leaves them alone.

use std::time::Duration;

use proofmill_ledger::store::{NatsOptions, NatsStore, Store};
use serde_json::{Value, json};

use crate::nats::api;
use crate::rig::{SINGLES, on, pipeline};

fn config(urls: &str, part: &str) -> Value {
    api(urls, &format!("STREAM.INFO.proofmill_suite_{part}"), json!({}))["config"].take()
}

#[test]
fn connecting_keeps_the_limits_and_applying_a_delivery_changes_them() {
    on(SINGLES, async |mut rig| {
        let (urls, first) = (rig.urls(), pipeline().delivery);
        rig.store().await;
        let trail = "proofmill_suite_trail";
        api(&urls, &format!("STREAM.CREATE.{trail}"), json!({ "name": trail }));
        let depth = || config(&urls, "in")["max_msgs_per_subject"].clone();

        let (mut draft, minute) = (pipeline(), Duration::from_secs(60));
        (draft.delivery.keep_results, draft.delivery.max_depth) = (minute, first.max_depth + 1);
        let options = NatsOptions { url: urls.clone(), ..NatsOptions::default() };
        let store = NatsStore::connect(&options, &draft).await.unwrap();
        assert_eq!(store.retention().await.unwrap(), Some(first.keep_results));
        assert_eq!(depth(), first.max_depth);

        store.apply_delivery(&draft.delivery).await.unwrap();
        assert_eq!(store.retention().await.unwrap(), Some(minute));
        assert_eq!(config(&urls, "trail")["max_age"], 60_000_000_000_u64);
        store.apply_delivery(&first).await.unwrap();
        assert_eq!(store.retention().await.unwrap(), Some(first.keep_results));
        assert_eq!(depth(), first.max_depth + 1);
    });
}
