//! The agent's handle on the health threads.

use std::collections::HashMap;
use std::sync::{Arc, mpsc::Sender};
use std::time::Instant;

use tokio::sync::mpsc::{self, UnboundedReceiver, UnboundedSender};
use tokio::sync::oneshot;

use super::device_map::DeviceMap;
use super::evaluator::Evaluator;
use super::watcher::{CardWatcher, CheckRequest};
use super::{Event, Health, HealthPolicy, Readings};
use crate::{DriverError, Inventory};

/// Watches a host's GPUs from threads of its own, until the last clone is dropped.
#[derive(Clone, Debug)]
pub struct Monitor {
    /// By the driver's number for the card.
    watchers: Arc<HashMap<u32, Sender<CheckRequest>>>,
    device_map: DeviceMap,
    readings: Readings,
    /// Keeps the channel open on a CPU host, where there is no watcher to hold it.
    _events: UnboundedSender<Event>,
}

impl Monitor {
    /// Starts watching what [`discover`](crate::discover) found. It returns within the policy's
    /// `call_deadline`, with the events for GPUs that are not healthy already queued.
    pub async fn start(
        inventory: &Inventory,
        policy: HealthPolicy,
    ) -> Result<(Self, UnboundedReceiver<Event>), DriverError> {
        let (events, receiver) = mpsc::unbounded_channel();
        let (device_map, readings) = (DeviceMap::default(), Readings::default());
        let (mut watchers, mut first_probes) = (HashMap::new(), Vec::new());
        for card in &inventory.cards {
            let evaluator =
                Evaluator::new(card.clone(), inventory, policy.clone(), device_map.clone());
            let (requests, first_probe) =
                CardWatcher::spawn(evaluator, events.clone(), readings.clone())?;
            watchers.insert(card.driver_index, requests);
            first_probes.push(first_probe);
        }
        for first_probe in first_probes {
            first_probe.await.map_err(std::io::Error::other)?;
        }
        Ok((Self { watchers: Arc::new(watchers), device_map, readings, _events: events }, receiver))
    }

    /// What each probe shows. From this call on, probes read the cards' sensors as well.
    pub fn readings(&self) -> Readings {
        self.readings.want_sensors();
        self.readings.clone()
    }

    /// Names all the GPUs on which our own provers run at present, warm ones included. Call it
    /// before a prover starts and after it has ended. It does not block.
    pub fn set_occupied(&self, uuids: impl IntoIterator<Item = impl Into<String>>) {
        self.device_map.set_occupied(uuids.into_iter().map(Into::into).collect());
    }

    /// Probes a GPU now; any events that this causes are queued before it returns. Nothing is known
    /// against a GPU that is not watched.
    ///
    /// Foreign processes' memory counts only if `set_occupied` has released the GPU, and it is
    /// not occupied again meanwhile. The answer then waits until the memory is free or
    /// `release_grace` is over. It takes at most that grace and three times `call_deadline`.
    pub async fn check(&self, uuid: &str) -> Health {
        let Some(watcher) = self.device_map.card_of(uuid).and_then(|card| self.watchers.get(&card))
        else {
            return Health::Well;
        };
        let (answer, answered) = oneshot::channel();
        // If the watcher is gone, the request is dropped and the wait below ends at once.
        _ = watcher.send(CheckRequest { uuid: uuid.to_owned(), asked: Instant::now(), answer });
        answered.await.unwrap_or_else(|_| Health::SetAside("its health thread has ended".into()))
    }
}
