//! Running one case on several stores at once.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use futures_util::TryStreamExt;
use proofmill_ledger::{Ledger, OpenOptions, Tasks};
use proofmill_pipeline::file::Pipeline;
use proofmill_pipeline::task::Id;
use proofmill_store::{
    EmbeddedStore, Error, Event, Filter, Key, Kind, NatsOptions, NatsPipeline, NatsStore, Result,
    Store, Watch,
};
use serde::de::IgnoredAny;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::nats::{NEWEST, OLDEST, Server, api};
use crate::process::PATIENCE;

pub(crate) const RECORDS: &str = "proofmill_suite_rec";

#[derive(Clone, Copy, Debug)]
pub(crate) enum Backend {
    Embedded,
    Single(&'static str),
    Cluster(&'static str),
}

pub(crate) const SINGLES: &[Backend] = &[Backend::Single(OLDEST), Backend::Single(NEWEST)];
pub(crate) const CLUSTERS: &[Backend] = &[Backend::Cluster(OLDEST), Backend::Cluster(NEWEST)];
pub(crate) const NATS: &[Backend] = &[SINGLES[0], SINGLES[1], CLUSTERS[0], CLUSTERS[1]];
pub(crate) const UNREPLICATED: &[Backend] = &[Backend::Embedded, SINGLES[0], SINGLES[1]];
pub(crate) const ALL: &[Backend] = &[Backend::Embedded, NATS[0], NATS[1], NATS[2], NATS[3]];

/// Runs `case` on a new store of each kind. A failure is shown with the store's name.
pub(crate) fn on(backends: &[Backend], case: impl AsyncFn(Rig) + Sync) {
    on_configured(backends, "jetstream {}", case);
}

pub(crate) fn on_configured(backends: &[Backend], config: &str, case: impl AsyncFn(Rig) + Sync) {
    let run = |backend| {
        let servers = match backend {
            Backend::Embedded => Vec::new(),
            Backend::Single(version) => vec![Server::with(version, config)],
            Backend::Cluster(version) => Server::cluster_with(version, config),
        };
        let rig = Rig { backend, servers, folder: TempDir::new().unwrap(), embedded: None };
        let runtime = tokio::runtime::Builder::new_multi_thread().enable_all().build().unwrap();
        let ended = runtime.block_on(async { tokio::time::timeout(PATIENCE, case(rig)).await });
        ended.expect("the case hangs");
    };
    std::thread::scope(|scope| {
        for &backend in backends {
            let thread = std::thread::Builder::new().name(format!("{backend:?}"));
            thread.spawn_scoped(scope, move || run(backend)).unwrap();
        }
    });
}

pub(crate) struct Rig {
    pub backend: Backend,
    pub servers: Vec<Server>,
    embedded: Option<Arc<dyn Store>>,
    folder: TempDir,
}

impl Rig {
    pub(crate) fn urls(&self) -> String {
        Server::urls(&self.servers)
    }

    /// The store, on a connection of its own where there are connections.
    pub(crate) async fn store(&mut self) -> Arc<dyn Store> {
        if !self.servers.is_empty() {
            return connect(self.urls(), &pipeline()).await;
        }
        let path = self.folder.path().join("store");
        let open = || Arc::new(EmbeddedStore::open(&path).unwrap()) as Arc<dyn Store>;
        self.embedded.get_or_insert_with(open).clone()
    }

    pub(crate) async fn ledger(&mut self) -> Ledger {
        open(self.store().await).await.unwrap()
    }

    /// Kills and restarts every server, or closes the file once its users have been dropped.
    pub(crate) fn restart(&mut self) {
        self.embedded = None;
        self.servers.iter_mut().for_each(|server| server.process.kill());
        self.servers.iter_mut().for_each(Server::restart);
    }
}

pub(crate) async fn connect(url: String, pipeline: &Pipeline) -> Arc<dyn Store> {
    let options = NatsOptions { url, ..NatsOptions::default() };
    let nats = NatsPipeline::connect(&options, None, pipeline).await.unwrap();
    Arc::new(NatsStore::open(&nats).await.unwrap())
}

pub(crate) async fn open(store: Arc<dyn Store>) -> Result<Ledger> {
    let ledger = Ledger::connect(store, pipeline().into(), OpenOptions::default()).await?;
    // The suite stores bare numbers in place of tasks.
    Tasks::unfinished()
        .into_iter()
        .for_each(|filter| ledger.records.quarantine().register_as::<IgnoredAny>(filter));
    Ok(ledger)
}

pub(crate) fn pipeline() -> Pipeline {
    let file =
        "name = 'suite'\n[stage.prove]\ninput = 'blocks'\noutput = 'proofs'\ncommand = ['true']";
    Pipeline::parse(file.as_bytes(), Path::new("/"), &Default::default()).unwrap()
}

pub(crate) fn id(number: u64) -> Id {
    Id::named("suite").nth(number)
}

pub(crate) fn task(reader: &str, number: u64) -> Key {
    Key::of(Kind::Task, reader, id(number))
}

pub(crate) fn all_tasks() -> Vec<Filter> {
    vec![Filter::all(Kind::Task)]
}

/// What the server says of the stream whose name ends in `part`.
pub(crate) fn stream_info(urls: &str, part: &str) -> Value {
    api(urls, &format!("STREAM.INFO.proofmill_suite_{part}"), json!({}))
}

/// Repeats a store's operation while it gives no answer, as the ledger does.
pub(crate) async fn answered<T>(operation: impl AsyncFn() -> Result<T>) -> Result<T> {
    loop {
        match operation().await {
            Err(Error::Unavailable(_)) => pause().await,
            answer => return answer,
        }
    }
}

pub(crate) async fn pause() {
    tokio::time::sleep(Duration::from_millis(50)).await;
}

/// The numbers that a watch has shown. It checks that revisions only rise between resets.
pub(crate) struct Mirror {
    watch: Watch,
    reader: String,
    revision: u64,
    pub records: BTreeMap<Key, u64>,
    pub caught_up: bool,
    pub resets: usize,
}

impl Mirror {
    pub(crate) async fn of(watch: Watch) -> Self {
        let mut mirror = Self::unread(watch);
        mirror.until(|mirror| mirror.caught_up).await;
        mirror
    }

    pub(crate) fn unread(watch: Watch) -> Self {
        let (reader, records) = (String::new(), BTreeMap::new());
        Self { watch, reader, revision: 0, records, caught_up: false, resets: 0 }
    }

    pub(crate) async fn until(&mut self, holds: impl Fn(&Self) -> bool) {
        while !holds(self) {
            let (reader, revision) = match self.watch.try_next().await.unwrap().unwrap() {
                Event::Reset => {
                    (self.revision, self.caught_up) = (0, false);
                    self.records.clear();
                    self.resets += 1;
                    continue;
                }
                Event::CaughtUp => {
                    assert!(!std::mem::replace(&mut self.caught_up, true), "it caught up twice");
                    continue;
                }
                Event::Put(entry) => {
                    self.records.insert(entry.key.clone(), entry.decode().unwrap());
                    (entry.key.reader, entry.revision)
                }
                Event::Removed(key, revision) => {
                    self.records.remove(&key);
                    (key.reader, revision)
                }
            };
            let next_filter = !self.caught_up && reader != self.reader;
            assert!(
                self.resets > 0 && (revision > self.revision || next_filter),
                "the watch went back in time"
            );
            (self.reader, self.revision) = (reader, revision);
        }
    }
}
