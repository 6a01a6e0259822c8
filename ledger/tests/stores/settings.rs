//! What changes the settings of streams, and what leaves them alone.

use std::time::Duration;

use serde_json::json;

use crate::nats::api;
use crate::rig::{SINGLES, connect, on, pipeline, stream_info};

#[test]
fn connecting_keeps_the_limits_and_applying_a_delivery_changes_them() {
    on(SINGLES, async |mut rig| {
        let (urls, first) = (rig.urls(), pipeline().delivery);
        rig.store().await;
        let history = "proofmill_suite_trail";
        api(&urls, &format!("STREAM.CREATE.{history}"), json!({ "name": history }));
        let depth = || stream_info(&urls, "in")["config"]["max_msgs_per_subject"].clone();

        let (mut draft, minute) = (pipeline(), Duration::from_secs(60));
        (draft.delivery.keep_results, draft.delivery.max_depth) = (minute, first.max_depth + 1);
        let store = connect(urls.clone(), &draft).await;
        assert_eq!(store.retention().await.unwrap(), Some(first.keep_results));
        assert_eq!(depth(), first.max_depth);

        store.apply_delivery(&draft.delivery).await.unwrap();
        assert_eq!(store.retention().await.unwrap(), Some(minute));
        assert_eq!(stream_info(&urls, "trail")["config"]["max_age"], 60_000_000_000_u64);
        store.apply_delivery(&first).await.unwrap();
        assert_eq!(store.retention().await.unwrap(), Some(first.keep_results));
        assert_eq!(depth(), first.max_depth + 1);
    });
}
