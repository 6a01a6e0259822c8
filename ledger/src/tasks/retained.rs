//! Pipelines whose readers join in any order.
//!
//! In such an *open* pipeline, every message is also kept for `keep_results`, with the names of the
//! readers that its producer knew of. Any other reader finds it there, and creates its own record.
//! That record has the id that the producer would have given it, so nothing comes twice.

use std::convert::Infallible;
use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, future, stream};
use proofmill_artifacts::{Content, Hold, Owner};
use proofmill_pipeline::task::{Id, Message};
use proofmill_store::{Error, Event, Filter, IN_FLIGHT, Key, Kind, Record, Result};
use serde::{Deserialize, Serialize};

use crate::{Route, Tasks, Topology};

#[derive(Serialize, Deserialize)]
pub(crate) struct Retained {
    message: Message,
    /// The readers to which its producer gives it.
    told: Vec<String>,
}

/// A queue's name may hold dots, which a part of a key may not.
fn token(queue: &str) -> String {
    Id::named("queue").with(queue).to_string()
}

fn key(queue: &str, message: Id) -> Key {
    // No reader has a space in its name, so this id is none of theirs.
    Key::of(Retained::KIND, &token(queue), message.with("for later"))
}

impl Record for Retained {
    const KIND: Kind = Kind::Retained;
}

/// Keeps an open pipeline's messages for readers that are yet to join.
pub struct RetainedMessages(pub(crate) Arc<Tasks>);

impl RetainedMessages {
    /// Gives the reader `name` what was sent to its queues by those who did not know of it.
    pub async fn backfill(&self, name: &str) -> Result<Infallible> {
        let forgotten = || Error::Unusable(format!("`{name}` is no longer on record"));
        let table = self.0.routing.latest_table().await?;
        let route = table.route(name).ok_or_else(forgotten)?;
        let queues = route.inputs.iter().map(|queue| Filter::reader(Retained::KIND, &token(queue)));
        let giving = self.0.records.watch(queues.collect()).map(|event| async move {
            let Event::Put(entry) = event? else { return Ok(()) };
            match entry.decode()? {
                Retained { told, .. } if told.contains(&route.name) => Ok(()),
                Retained { message, .. } => self.give_late(route, message).await,
            }
        });
        giving.buffered(IN_FLIGHT).try_collect::<()>().await?;
        future::pending().await
    }

    /// Keeps the outputs of a commit. It comes before they go to the readers in `topology`.
    pub(crate) async fn keep_outputs(
        &self,
        topology: &Topology,
        outputs: &[(u64, &Message)],
    ) -> Result<()> {
        if !topology.is_open() {
            return Ok(());
        }
        let each = stream::iter(0..outputs.len()).map(|index| {
            let message = outputs[index].1;
            // The stages that an empty fan-out skips must keep it for those behind them.
            let told = topology.table.readers(&message.queue).filter(|_| message.payload.is_some());
            self.retain(message.clone(), told.map(|route| route.name.clone()).collect())
        });
        each.buffered(IN_FLIGHT).try_collect().await
    }

    /// Keeps a task, and says whether it is new. It comes before the task goes to its readers.
    pub(crate) async fn keep_submitted(
        &self,
        mut message: Message,
        payload: Content,
    ) -> Result<bool> {
        let (topology, key) = (self.0.routing.topology()?, key(&message.queue, message.id));
        if !topology.is_open() || self.0.records.get::<Retained>(&key).await?.is_some() {
            return Ok(false);
        }
        message.payload = Some(self.0.blobs.store_payload(Owner::Record(key.id), payload).await?);
        let told = topology.table.readers(&message.queue).map(|route| route.name.clone()).collect();
        self.retain(message, told).await.map(|()| true)
    }

    async fn retain(&self, message: Message, told: Vec<String>) -> Result<()> {
        let key = key(&message.queue, message.id);
        // Written again, it could outlive the done markers that keep it from coming twice.
        if self.0.records.get::<Retained>(&key).await?.is_none() {
            self.hold_for(&message, key.id).await?;
            let lifetime = Some(self.0.routing.delivery().keep_results);
            self.0.records.put(&key, &Retained { message, told }, lifetime).await?;
        }
        Ok(())
    }

    async fn give_late(&self, route: &Route, message: Message) -> Result<()> {
        let record = route.key(message.id).id;
        if self.0.routing.topology()?.forks.cancelled(message.lineage.tip()) {
            return Ok(());
        }
        if message.payload.is_none() && route.kind() == Kind::Task {
            let (id, queue, from) = (record.nth(0), route.output.clone(), route.name.clone());
            return self.retain(Message { id, queue, from, ..message }, Vec::new()).await;
        }
        self.hold_for(&message, record).await?;
        self.0.enqueue(route, &message, None).await.map(drop)
    }

    async fn hold_for(&self, message: &Message, record: Id) -> Result<()> {
        for blob in message.blobs().map(|blob| blob.id).collect::<Vec<_>>() {
            self.0.blobs.gc.hold(blob, &[Hold::of(record)]).await?;
        }
        Ok(())
    }
}
