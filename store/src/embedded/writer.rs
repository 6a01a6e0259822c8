//! The thread that owns the database. Requests that arrive together share one commit.

use std::path::Path;
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;

use redb::{Database, DatabaseError, Durability};
use tokio::sync::{oneshot, watch};

use super::tables::{Tables, Watcher, failed};
use crate::error::{Error, Result};

const CACHE_BYTES: usize = 16 << 20;
const LARGEST_BATCH: usize = 256;
/// redb keeps a note in memory of each commit since the last that reached the disk.
const MOST_UNSYNCED_COMMITS: u32 = 50_000;

/// Does its work, and gives what to do once the commit has or has not succeeded.
type Request = Box<dyn FnOnce(Result<&mut Tables>) -> Reply + Send>;
type Reply = Box<dyn FnOnce(Result<()>)>;

#[derive(Clone)]
pub(super) struct Writer {
    requests: mpsc::Sender<Request>,
    pub log_end: watch::Receiver<u64>,
    /// Declared after `requests`, whose end stops the thread.
    _thread: Arc<Joined>,
}

/// Lets the file be opened again as soon as the store has been dropped.
struct Joined(Option<JoinHandle<()>>);

impl Drop for Joined {
    fn drop(&mut self) {
        if self.0.take().is_some_and(|thread| thread.join().is_err()) {
            tracing::error!("the thread of the embedded store panicked");
        }
    }
}

impl Writer {
    pub(super) fn start(path: &Path, durable: bool) -> Result<Self> {
        let shown = path.display();
        let created = Database::builder().set_cache_size(CACHE_BYTES).create(path);
        let database = created.map_err(|error| {
            Error::Unusable(match error {
                DatabaseError::DatabaseAlreadyOpen => format!("another process is using {shown}"),
                error => format!("cannot open {shown}: {error}"),
            })
        })?;
        let (watchers, log_end) = (Vec::new(), watch::Sender::new(0));
        let mut owner = Owner { database, durable, unsynced: 0, watchers, log_end };
        owner.transact(&mut Vec::new(), &mut Vec::new())?;

        let (log_end, (requests, inbox)) = (owner.log_end.subscribe(), mpsc::channel());
        let thread =
            std::thread::Builder::new().name("store".into()).spawn(move || owner.serve(&inbox));
        let thread =
            thread.map_err(|cause| Error::Local(format!("cannot start a thread: {cause}")))?;
        Ok(Self { requests, log_end, _thread: Arc::new(Joined(Some(thread))) })
    }

    /// Queues `work` at once, so that requests keep the order of the calls.
    pub(super) fn run<T, W>(&self, work: W) -> impl Future<Output = Result<T>> + use<T, W>
    where
        T: Send + 'static,
        W: FnOnce(&mut Tables) -> Result<T> + Send + 'static,
    {
        let (sender, answer) = oneshot::channel();
        let sent = self.requests.send(Box::new(move |tables| {
            let outcome = tables.and_then(work);
            // The caller may have stopped waiting.
            Box::new(move |committed| drop(sender.send(committed.and(outcome))))
        }));
        async move {
            sent.map_err(|_| closed())?;
            answer.await.map_err(|_| closed())?
        }
    }
}

pub(super) fn closed() -> Error {
    Error::Local("the embedded store has been closed".into())
}

struct Owner {
    database: Database,
    durable: bool,
    unsynced: u32,
    watchers: Vec<Watcher>,
    log_end: watch::Sender<u64>,
}

impl Owner {
    fn serve(&mut self, inbox: &mpsc::Receiver<Request>) {
        while let Ok(first) = inbox.recv() {
            let mut requests =
                std::iter::once(first).chain(inbox.try_iter().take(LARGEST_BATCH)).collect();
            let mut replies = Vec::new();
            let committed = self.transact(&mut requests, &mut replies);
            if let Err(error) = &committed {
                replies.extend(requests.drain(..).map(|request| request(Err(error.clone()))));
            }
            replies.into_iter().for_each(|reply| reply(committed.clone()));
        }
    }

    fn transact(&mut self, requests: &mut Vec<Request>, replies: &mut Vec<Reply>) -> Result<()> {
        let mut transaction = self.database.begin_write().map_err(failed)?;
        let syncs = self.durable || self.unsynced >= MOST_UNSYNCED_COMMITS;
        let durability = if syncs { Durability::Immediate } else { Durability::None };
        transaction.set_durability(durability).map_err(failed)?;
        let mut tables = Tables::open(&transaction, &mut self.watchers)?;
        replies.extend(requests.drain(..).map(|request| request(Ok(&mut tables))));
        let changes = tables.close()?;
        if changes.any {
            self.unsynced = if syncs { 0 } else { self.unsynced + 1 };
            transaction.commit().map_err(failed)
        } else {
            transaction.abort().map_err(failed)
        }?;

        // Nobody hears of a write before it is safe, and every watch hears before the writer does.
        for (watcher, event) in changes.events {
            watcher.send(event).ok();
        }
        self.log_end
            .send_if_modified(|end| std::mem::replace(end, changes.log_end) != changes.log_end);
        Ok(())
    }
}
