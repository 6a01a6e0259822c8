//! One process's connection to the store, and all that can go wrong with it.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use proofmill_pipeline::task::Id;
use proofmill_store::{
    APPEND_MEMORY, Bus, Entry, Error, Event, Filter, Key, Kind, LogEntry, LogReader, Result,
    Revision, Store, Watch,
};
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::time::{Instant, sleep, sleep_until};
use tokio_util::sync::CancellationToken;

use crate::disk::Disk;
use crate::sabotage::Sabotage;
use crate::world::{World, millis, one_in};

const REQUEST_TIMEOUT: Duration = Duration::from_secs(1);
const LONGEST_LAG: Duration = Duration::from_secs(3);

/// What can befall one process.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Blow {
    Crash,
    /// Nothing leaves it or reaches it, and then all goes on from where it was.
    Stall(Duration),
    /// Its requests fail.
    Partition(Duration),
    /// Its watch of the members lags, and so it learns late of an election.
    StaleMembers(Duration),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Request {
    Read,
    Write,
    Heartbeat,
}

#[derive(Clone)]
pub(crate) struct Link(Arc<Shared>);

struct Shared {
    world: Arc<World>,
    number: u64,
    /// The audit's own link is spared the weather.
    exposed: bool,
    crashed: CancellationToken,
    log_floor: AtomicU64,
    time_outs: AtomicU64,
    condition: Mutex<Condition>,
}

struct Condition {
    stalled_until: Instant,
    parted_until: Instant,
    stale_until: Instant,
    /// A blow, and how many more times a write may begin or end before it falls.
    trap: Option<(Blow, u32)>,
    /// Whether it has a role of the first release.
    denied_the_bus: bool,
}

impl Link {
    pub(crate) fn new(world: &Arc<World>, exposed: bool) -> Self {
        let now = Instant::now();
        Self(Arc::new(Shared {
            world: world.clone(),
            number: world.next_number(),
            exposed,
            crashed: CancellationToken::new(),
            log_floor: AtomicU64::new(world.disk().log.len() as u64),
            time_outs: AtomicU64::default(),
            condition: Mutex::new(Condition {
                stalled_until: now,
                parted_until: now,
                stale_until: now,
                trap: None,
                denied_the_bus: false,
            }),
        }))
    }

    pub(crate) fn number(&self) -> u64 {
        self.0.number
    }

    pub(crate) fn world(&self) -> &World {
        &self.0.world
    }

    pub(crate) fn deny_the_bus(&self) {
        self.0.condition.lock().unwrap().denied_the_bus = true;
    }

    pub(crate) fn is_denied_the_bus(&self) -> bool {
        self.0.condition.lock().unwrap().denied_the_bus
    }

    /// Whether neither a partition nor an outage keeps it from the server.
    pub(crate) fn is_connected(&self) -> bool {
        let parted_until = self.0.condition.lock().unwrap().parted_until;
        !self.0.exposed || parted_until.max(self.0.world.weather().down_until) <= Instant::now()
    }

    pub(crate) fn is_awake(&self) -> bool {
        !self.0.crashed.is_cancelled()
            && self.0.condition.lock().unwrap().stalled_until <= Instant::now()
    }

    pub(crate) async fn crashed(&self) {
        self.0.crashed.cancelled().await;
    }

    pub(crate) fn set_trap(&self, blow: Blow, after: u32) {
        self.0.condition.lock().unwrap().trap = Some((blow, after));
    }

    pub(crate) fn strike(&self, blow: Blow) {
        let Shared { world, number, crashed, condition, .. } = &*self.0;
        world.note(format_args!("#{number} suffers {blow:?}"));
        match blow {
            Blow::Crash => crashed.cancel(),
            Blow::Stall(time) => condition.lock().unwrap().stalled_until = world.troubled_for(time),
            Blow::StaleMembers(time) => {
                condition.lock().unwrap().stale_until = world.troubled_for(time)
            }
            Blow::Partition(time) => {
                condition.lock().unwrap().parted_until = world.troubled_for(time);
                world.disk().hang_up(Some(*number));
            }
        }
    }

    /// Returns when the process is running, and so never once it has crashed.
    pub(crate) async fn awake(&self) {
        loop {
            if self.0.crashed.is_cancelled() {
                std::future::pending::<()>().await;
            }
            let until = self.0.condition.lock().unwrap().stalled_until;
            if until <= Instant::now() {
                return;
            }
            sleep_until(until).await;
        }
    }

    fn approach_trap(&self) {
        let mut condition = self.0.condition.lock().unwrap();
        match condition.trap.take().filter(|_| self.0.world.weather().stormy) {
            Some((blow, 0)) => {
                drop(condition);
                self.strike(blow);
            }
            trap => condition.trap = trap.map(|(blow, left)| (blow, left - 1)),
        }
    }

    fn spring_ambush(&self, written: &Key) {
        let ambush = self.0.world.ambush.lock().unwrap().take_if(|_| written.kind == Kind::Barrier);
        if ambush.is_some_and(|operator| operator.send(()).is_ok()) {
            let blow = if one_in(3) { Blow::Crash } else { Blow::Stall(millis(20..3000)) };
            self.set_trap(blow, fastrand::u32(..10));
        }
    }

    pub(crate) fn meets_mishap(&self) -> bool {
        let weather = self.0.world.weather();
        self.0.exposed && weather.stormy && weather.mishap_odds.is_some_and(one_in)
    }

    async fn request<T>(
        &self,
        request: Request,
        operation: impl FnOnce(&mut Disk) -> T + Send + 'static,
    ) -> Result<T> {
        let Shared { world, number, exposed, .. } = &*self.0;
        let restores = world.restores();
        sleep(millis(1..4)).await;
        if request == Request::Write {
            self.approach_trap();
        }
        self.awake().await;
        let (now, weather) = (Instant::now(), world.weather());
        if !self.is_connected() || world.restores() != restores {
            return self.time_out().await;
        }
        if *exposed && request != Request::Read && now < weather.full_until {
            return Err(Error::Full("no room".to_owned()));
        }
        if *exposed && request != Request::Heartbeat {
            world.count_request();
        }
        if self.meets_mishap() {
            match fastrand::u8(..3) {
                0 => {}
                1 => drop(world.apply(*number, operation)),
                _ => world.apply_late(*number, operation),
            }
            return self.time_out().await;
        }
        let answer = world.apply(*number, operation);
        if request == Request::Write {
            self.approach_trap();
        }
        if now < self.0.condition.lock().unwrap().parted_until {
            return self.time_out().await;
        }
        self.travel(self.meets_mishap(), REQUEST_TIMEOUT).await;
        Ok(answer)
    }

    /// The way back from the store.
    async fn travel(&self, is_slow: bool, longest: Duration) {
        if is_slow {
            sleep_until(self.0.world.troubled_for(longest.mul_f64(fastrand::f64()))).await;
        } else if one_in(8) {
            sleep(millis(1..6)).await;
        }
        self.awake().await;
    }

    pub(crate) async fn time_out<T>(&self) -> Result<T> {
        sleep(REQUEST_TIMEOUT).await;
        self.awake().await;
        self.0.time_outs.fetch_add(1, Ordering::Relaxed);
        Err(Error::Unavailable("no answer".to_owned()))
    }

    async fn next_event(
        &self,
        filters: &[Filter],
        feed: &mut Option<UnboundedReceiver<Event>>,
    ) -> Event {
        loop {
            let Some(events) = feed else {
                let (number, filters) = (self.0.number, filters.to_vec());
                *feed =
                    self.request(Request::Read, move |disk| disk.watch(number, filters)).await.ok();
                match feed {
                    Some(_) => return Event::Reset,
                    None => continue,
                }
            };
            let (event, mishap) = (events.recv().await, self.meets_mishap());
            let Some(event) = event.filter(|_| !(mishap && one_in(4))) else {
                *feed = None;
                continue;
            };
            let (kind, stale_until) =
                (event.key().map(|key| key.kind), self.0.condition.lock().unwrap().stale_until);
            if kind == Some(Kind::Member) && Instant::now() < stale_until {
                sleep_until(stale_until).await;
            }
            self.travel(mishap, LONGEST_LAG).await;
            match &event {
                Event::Put(_)
                    if kind == Some(Kind::Task)
                        && self.0.world.is_sabotaged(Sabotage::HidesTasks)
                        && one_in(10) => {}
                Event::Put(entry) if one_in(2) && self.0.world.disk().is_overwritten(entry) => {}
                _ => return event,
            }
        }
    }
}

#[async_trait]
impl Store for Link {
    async fn create(&self, key: &Key, value: Bytes) -> Result<Option<Revision>> {
        self.spring_ambush(key);
        let key = key.clone();
        self.request(Request::Write, move |disk| disk.create(&key, value)).await
    }

    async fn update(&self, key: &Key, value: Bytes, at: Revision) -> Result<Option<Revision>> {
        self.spring_ambush(key);
        let key = key.clone();
        self.request(Request::Write, move |disk| disk.update(&key, value, at)).await
    }

    async fn remove(&self, key: &Key, at: Revision) -> Result<Option<Revision>> {
        self.update(key, Bytes::new(), at).await
    }

    async fn put(&self, key: &Key, value: Bytes, lifetime: Option<Duration>) -> Result<Revision> {
        let request = if key.kind == Kind::Beat { Request::Heartbeat } else { Request::Write };
        let key = key.clone();
        self.request(request, move |disk| disk.put(&key, value, lifetime)).await
    }

    async fn get(&self, key: &Key) -> Result<Option<Entry>> {
        let key = key.clone();
        self.request(Request::Read, move |disk| disk.get(&key)).await
    }

    async fn find(&self, id: Id) -> Result<Option<Entry>> {
        self.request(Request::Read, move |disk| disk.find(id)).await
    }

    fn watch(&self, filters: Vec<Filter>) -> Watch {
        let events = stream::unfold((self.clone(), filters, None), |mut watch| async move {
            let (link, filters, feed) = &mut watch;
            Some((Ok(link.next_event(filters, feed).await), watch))
        });
        events.boxed()
    }

    async fn put_chunk(&self, blob: Id, index: u64, bytes: Bytes) -> Result<()> {
        let (world, sent) = (self.0.world.clone(), Instant::now());
        let put = move |disk: &mut Disk| {
            // Nothing refers to a chunk that lands after its blob was deleted, and nothing finds it.
            if sent.elapsed() > REQUEST_TIMEOUT {
                world.witness().late_chunks.insert(blob);
            }
            disk.chunks.insert((blob, index), bytes);
        };
        self.request(Request::Write, put).await
    }

    async fn get_chunk(&self, blob: Id, index: u64) -> Result<Option<Bytes>> {
        self.request(Request::Read, move |disk| disk.chunks.get(&(blob, index)).cloned()).await
    }

    async fn delete_chunks(&self, blob: Id) -> Result<()> {
        self.request(Request::Write, move |disk| disk.delete_chunks(blob)).await
    }

    async fn append(&self, entry: &LogEntry) -> Result<()> {
        let entry = entry.clone();
        let position = self.request(Request::Write, move |disk| disk.append(entry)).await?;
        let world = &self.0.world;
        // Appends are few, and losing the reply to one is the hard case.
        if world.scenario.mishap_odds.is_some() && world.weather().stormy && one_in(3) {
            if world.scenario.long_faults {
                // By the time of the next try, the store has forgotten this one.
                world.take_store_down(APPEND_MEMORY + millis(1000..9000));
            }
            return self.time_out().await;
        }
        self.0.log_floor.fetch_max(position, Ordering::Relaxed);
        Ok(())
    }

    fn log_floor(&self) -> u64 {
        self.0.log_floor.load(Ordering::Relaxed)
    }

    /// Nobody here reads beyond the end.
    fn read_log(&self, queue: Option<&str>, after: u64) -> LogReader {
        let (link, queue) = (self.clone(), queue.map(str::to_owned));
        let reading = async move {
            let read =
                move |disk: &mut Disk| disk.log.get(after as usize..).unwrap_or_default().to_vec();
            let mut entries = loop {
                if let Ok(entries) = link.request(Request::Read, read).await {
                    break entries;
                }
            };
            entries
                .retain(|entry| queue.is_none() || entry.queue.is_none() || entry.queue == queue);
            stream::iter(entries.into_iter().map(Some).chain([None]).map(Ok))
        };
        stream::once(reading).flatten().chain(stream::pending()).boxed()
    }

    fn bus(&self) -> Option<&dyn Bus> {
        Some(self)
    }

    fn interruptions(&self) -> u64 {
        self.0.time_outs.load(Ordering::Relaxed) + self.0.world.restores()
    }

    async fn last_revision(&self) -> Result<Option<Revision>> {
        self.request(Request::Read, |disk| Some(disk.revision)).await
    }

    async fn usage(&self) -> Result<u64> {
        let usage = |disk: &mut Disk| disk.chunks.values().map(|chunk| chunk.len() as u64).sum();
        self.request(Request::Read, usage).await
    }
}
