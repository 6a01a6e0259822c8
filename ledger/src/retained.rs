//! Pipelines whose readers join in any order.
//!
//! In such an *open* pipeline, every message is also kept for `keep_results`, with the names of the
//! readers that its producer knew of. Any other reader finds it there, and creates its own record.
//! That record has the id that the producer would have given it, so nothing comes twice.

use std::convert::Infallible;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, future, stream};
use proofmill_pipeline::task::{Id, Lineage, Message};
use serde::{Deserialize, Serialize};

use crate::blob::Hold;
use crate::store::{Event, Store};
use crate::{Content, Error, Filter, IN_FLIGHT, Key, Kind, Ledger, Owner, Result, Route, encode};

#[derive(Serialize, Deserialize)]
pub(crate) struct Retained {
    message: Message,
    /// The readers to which its producer gives it.
    told: Vec<String>,
}

/// Makes the pipeline in `store` an open one, for good. It comes before [`Ledger::open`].
pub async fn declare_open(store: &dyn Store) -> Result<()> {
    let key = Key::sole(Kind::Open);
    if store.get(&key).await?.is_none() {
        store.put(&key, encode(&()), None).await?;
    }
    Ok(())
}

/// A queue's name may hold dots, which a part of a key may not.
fn token(queue: &str) -> String {
    Id::named("queue").with(queue).to_string()
}

fn key(queue: &str, message: Id) -> Key {
    // No reader has a space in its name, so this id is none of theirs.
    Key::of(Kind::Retained, &token(queue), message.with("for later"))
}

impl Ledger {
    /// Gives the reader `name` what was sent to its queues by those who did not know of it.
    pub async fn backfill(&self, name: &str) -> Result<Infallible> {
        let forgotten = || Error::Unusable(format!("`{name}` is no longer on record"));
        let wiring = self.wiring().await?;
        let route = wiring.route(name).ok_or_else(forgotten)?;
        let queues = route.inputs.iter().map(|queue| Filter::reader(Kind::Retained, &token(queue)));
        let giving = self.watch(queues.collect()).map(|event| async move {
            let Event::Put(entry) = event? else { return Ok(()) };
            match entry.decode()? {
                Retained { told, .. } if told.contains(&route.name) => Ok(()),
                Retained { message, .. } => self.give_late(route, message).await,
            }
        });
        giving.buffered(IN_FLIGHT).try_collect::<()>().await?;
        future::pending().await
    }

    /// Keeps the outputs of a handoff. It comes before they go to the readers in `topology`.
    pub(crate) async fn retain_outputs(
        &self,
        topology: &crate::Topology,
        outputs: &[(u64, &Message)],
    ) -> Result<()> {
        if !topology.is_open() {
            return Ok(());
        }
        let each = stream::iter(0..outputs.len()).map(|index| {
            let message = outputs[index].1;
            // The stages that an empty fan-out skips must keep it for those behind them.
            let told = topology.readers(&message.queue).filter(|_| message.payload.is_some());
            self.retain(message.clone(), told.map(|route| route.name.clone()).collect())
        });
        each.buffered(IN_FLIGHT).try_collect().await
    }

    /// Keeps a task, and says whether it is new. It comes before the task goes to its readers.
    pub(crate) async fn retain_submitted(
        &self,
        queue: &str,
        id: Id,
        lineage: Lineage,
        payload: Bytes,
    ) -> Result<bool> {
        let (topology, key) = (self.topology()?, key(queue, id));
        if !topology.is_open() || self.get::<Retained>(&key).await?.is_some() {
            return Ok(false);
        }
        let payload = self.store_payload(Owner::Record(key.id), Content::Memory(payload)).await?;
        let told = topology.readers(queue).map(|route| route.name.clone()).collect();
        let (queue, from, attachments) = (queue.to_owned(), String::new(), Vec::new());
        let message = Message { id, queue, from, lineage, payload: Some(payload), attachments };
        self.retain(message, told).await.map(|()| true)
    }

    async fn retain(&self, message: Message, told: Vec<String>) -> Result<()> {
        let key = key(&message.queue, message.id);
        // Written again, it could outlive the done markers that keep it from coming twice.
        if self.get::<Retained>(&key).await?.is_none() {
            self.hold_for(&message, key.id).await?;
            let lifetime = Some(self.delivery().keep_results);
            self.put(&key, &Retained { message, told }, lifetime).await?;
        }
        Ok(())
    }

    async fn give_late(&self, route: &Route, message: Message) -> Result<()> {
        let record = route.key(message.id).id;
        if self.topology()?.forks.cancelled(message.lineage.tip()) {
            return Ok(());
        }
        if message.payload.is_none() && route.kind() == Kind::Task {
            let (id, queue, from) = (record.nth(0), route.output.clone(), route.name.clone());
            return self.retain(Message { id, queue, from, ..message }, Vec::new()).await;
        }
        self.hold_for(&message, record).await?;
        match self.enqueue(route, &message, None).await {
            // It has expired since the watch showed it.
            Ok(_) | Err(Error::Collected(_)) => Ok(()),
            Err(error) => Err(error),
        }
    }

    async fn hold_for(&self, message: &Message, record: Id) -> Result<()> {
        for blob in message.blobs().map(|blob| blob.id).collect::<Vec<_>>() {
            self.hold(blob, &[Hold::Owner(Owner::Record(record))]).await?;
        }
        Ok(())
    }
}
