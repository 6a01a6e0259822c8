//! The records that are written while their snapshot is being read.
//!
//! A snapshot ends where the stream ended when it began, and leaves out each message that is deleted
//! before its turn. So it lacks a record that is rewritten meanwhile: the old value has gone, and the
//! new one is past the end. With these changes on top, it is the state at one moment.

use std::convert::Infallible;
use std::fs::File;
use std::io::{BufRead, BufReader, BufWriter, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use async_nats::HeaderMap;
use async_nats::header::{NATS_EXPECTED_LAST_SEQUENCE, NATS_MESSAGE_TTL, NATS_ROLLUP};
use futures_util::{StreamExt, TryStreamExt};
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep};

use crate::nats::api::Api;
use crate::nats::feed::{self, Item, Restart, TOMBSTONE_LIFETIME};
use crate::nats::streams::Stream;
use crate::retry::retry_for;
use crate::{Error, Result, decode, encode};

const BETWEEN_READS: Duration = Duration::from_secs(5);
/// Time for a restored stream to elect its leader.
const LONGEST_ELECTION: Duration = Duration::from_secs(30);

pub(super) struct Changes<'a> {
    api: &'a Api,
    records: &'a Stream,
    path: PathBuf,
    file: BufWriter<File>,
    after: u64,
    /// When the last whole read began.
    read_at: Instant,
}

#[derive(Serialize, Deserialize)]
struct Change {
    subject: String,
    ttl: Option<String>,
    rollup: Option<String>,
    body: String,
}

impl<'a> Changes<'a> {
    /// Comes before the snapshot is asked for.
    pub(super) async fn start(api: &'a Api, records: &'a Stream, path: &Path) -> Result<Self> {
        let (read_at, file) =
            (Instant::now(), BufWriter::new(File::create(path).map_err(Error::local(path))?));
        let after = api.existing(&records.name).await?.state.last_sequence;
        Ok(Self { api, records, path: path.to_owned(), file, after, read_at })
    }

    /// Keeps up, since removals expire. Safe to cancel.
    pub(super) async fn follow(&mut self) -> Result<Infallible> {
        loop {
            sleep(BETWEEN_READS).await;
            self.read_to_end().await?;
        }
    }

    /// Comes after the snapshot has been read. Gives the size of the file.
    pub(super) async fn finish(mut self) -> Result<u64> {
        self.read_to_end().await?;
        self.file.flush().map_err(Error::local(&self.path))?;
        let file = self.file.get_ref();
        file.sync_all().and_then(|()| Ok(file.metadata()?.len())).map_err(Error::local(&self.path))
    }

    async fn read_to_end(&mut self) -> Result<()> {
        let (began, restart) = (Instant::now(), Restart::Resume { after: self.after });
        let (name, subjects) = (self.records.name.clone(), vec![self.records.subject(">")]);
        let mut items = feed::follow(self.api.clone(), name, subjects, restart).boxed();
        loop {
            let stored = match items.try_next().await? {
                Some(Item::Message(stored)) => stored,
                Some(Item::Reset) => continue,
                Some(Item::CaughtUp) | None => break,
            };
            let header = |name| stored.headers.get(name).map(ToString::to_string);
            let (ttl, rollup) = (header(NATS_MESSAGE_TTL), header(NATS_ROLLUP));
            let body = String::from_utf8_lossy(&stored.payload).into_owned();
            let line = encode(&Change { subject: stored.subject.to_string(), ttl, rollup, body });
            self.file.write_all(&[&line[..], b"\n"].concat()).map_err(Error::local(&self.path))?;
            self.after = stored.sequence;
        }
        if std::mem::replace(&mut self.read_at, began).elapsed() >= TOMBSTONE_LIFETIME {
            return Err(Error::Local(
                "the backup could not keep up with the records: try again".into(),
            ));
        }
        Ok(())
    }
}

/// Writes the changes in `path` on top of the restored records.
pub(super) async fn replay(api: &Api, records: &Stream, path: &Path) -> Result<()> {
    let missing = || Error::Unavailable(format!("NATS does not show {}", records.name));
    let mut end =
        retry_for(LONGEST_ELECTION, || async { api.end(&records.name).await?.ok_or_else(missing) })
            .await?;
    for line in BufReader::new(File::open(path).map_err(Error::local(path))?).lines() {
        let Change { subject, ttl, rollup, body } =
            decode(path.display(), line.map_err(Error::local(path))?.as_bytes())?;
        let mut headers = HeaderMap::new();
        headers.insert(NATS_EXPECTED_LAST_SEQUENCE, end.to_string());
        for (name, value) in [(NATS_MESSAGE_TTL, ttl), (NATS_ROLLUP, rollup)] {
            value.into_iter().for_each(|value| headers.insert(name.clone(), value));
        }
        let written = api.publish(subject, headers, body.into()).await?;
        end = written
            .ok_or_else(|| Error::Local("another process has written to the records".into()))?;
    }
    Ok(())
}
