//! The history's stream, which alone may go without syncing.

use std::time::Duration;

use proofmill_store::{Error, Result, Store};
use tempfile::TempDir;

use crate::nats::{MIDDLE, NEWEST, OLDEST, Server};
use crate::rig::{
    Backend, NATS, answered, connect, on_configured, open, pause, pipeline, stream_info,
};

const SYNCING: &str = "jetstream { sync_interval: always }";

async fn count_entries(store: &dyn Store) -> Result<usize> {
    let (history, everything) = (store.history().unwrap(), [">".to_owned()]);
    Ok(answered(async || history.read(&everything, |_, _| Some(())).await).await?.len())
}

/// Writes again until the entry is there, since the history may lose any write.
async fn write_an_entry(store: &dyn Store) {
    while count_entries(store).await.unwrap() == 0 {
        store.history().unwrap().write("entry".to_owned(), "{}".into());
        pause().await;
    }
}

#[test]
fn only_the_history_goes_without_syncing_and_only_on_a_single_server_that_can() {
    on_configured(&[NATS, &[Backend::Single(MIDDLE)]].concat(), SYNCING, async |mut rig| {
        let (store, urls) = (rig.store().await, rig.urls());
        write_an_entry(&*store).await;
        let mut delivery = pipeline().delivery;
        delivery.keep_results = Duration::from_secs(600);
        answered(async || store.apply_delivery(&delivery).await).await.unwrap();
        assert_eq!(stream_info(&urls, "trail")["config"]["max_age"], 600_000_000_000_u64);

        let syncs = |part| stream_info(&urls, part)["config"]["persist_mode"] != "async";
        assert!(["rec", "blob", "out", "in"].into_iter().all(syncs));
        assert_eq!(syncs("trail"), !matches!(rig.backend, Backend::Single(MIDDLE | NEWEST)));
    });
}

#[test]
fn a_server_that_is_too_old_for_the_history_holds_up_no_start() {
    let folder = TempDir::new().unwrap();
    let config = format!("jetstream {{ store_dir: {:?}, sync_interval: always }}", folder.path());
    on_configured(&[Backend::Single(NEWEST)], &config, async |mut rig| {
        write_an_entry(&*rig.store().await).await;
        rig.servers[0].process.kill();

        let older = Server::with(OLDEST, &config);
        let store = connect(older.url(), &pipeline()).await;
        open(store.clone()).await.unwrap();
        store.apply_delivery(&pipeline().delivery).await.unwrap();
        let error = count_entries(&*store).await.unwrap_err();
        assert!(matches!(&error, Error::Unusable(why) if why.contains("delete")), "{error}");
    });
}
