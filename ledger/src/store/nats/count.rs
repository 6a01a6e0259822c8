//! Counting a stream's messages without reading them.

use std::time::Duration;

use serde::Deserialize;
use serde_json::json;
use tokio::time::timeout;

use super::api::Api;
use crate::Result;

/// A consumer that is placed on a dead server never answers.
const PATIENCE: Duration = Duration::from_secs(1);
const CONSUMER_LIFETIME: Duration = Duration::from_millis(250);

/// Asks a new consumer, from which nobody pulls, how many messages it has. `None` if it cannot say now.
pub(super) async fn count(api: &Api, stream: &str, subjects: Vec<String>) -> Result<Option<u64>> {
    #[derive(Deserialize)]
    struct Created {
        num_pending: u64,
    }
    let config = json!({
        "deliver_policy": "all",
        "filter_subjects": subjects,
        "ack_policy": "none",
        "inactive_threshold": CONSUMER_LIFETIME.as_nanos(),
        "mem_storage": true,
        "num_replicas": 1,
    });
    let (call, request) =
        (format!("CONSUMER.CREATE.{stream}"), json!({ "stream_name": stream, "config": config }));
    match timeout(PATIENCE, api.call(&call, request)).await {
        Ok(Ok(Created { num_pending })) => Ok(Some(num_pending)),
        Ok(Err(error)) if !error.is_passing() => Err(error),
        Ok(Err(_)) | Err(_) => Ok(None),
    }
}
