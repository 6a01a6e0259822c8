//! What all parts of one run share, and the run itself.

use std::collections::VecDeque;
use std::fmt;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use proofmill_ledger::{Ledger, OpenOptions};
use proofmill_pipeline::file::Pipeline;
use proofmill_store::Result;
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep, sleep_until};

use crate::bus::Routes;
use crate::disk::Disk;
use crate::fleet::Fleet;
use crate::link::Link;
use crate::operator::{self, Command};
use crate::restore::Backup;
use crate::sabotage::Sabotage;
use crate::scenario::Scenario;
use crate::witness::Witness;
use crate::{audit, storm};

pub(crate) struct World {
    pub scenario: Scenario,
    pub pipeline: Arc<Pipeline>,
    /// Set while the operator waits to cancel in the middle of a collector's next decision.
    pub ambush: Mutex<Option<oneshot::Sender<()>>>,
    /// What the operator has yet to do.
    pub script: Mutex<VecDeque<Command>>,
    disk: Mutex<Disk>,
    routes: Mutex<Routes>,
    restores: AtomicU64,
    witness: Mutex<Witness>,
    weather: Mutex<Weather>,
    began: Instant,
    numbers: AtomicU64,
    requests: AtomicU64,
    history: Mutex<DefaultHasher>,
    verbose: bool,
}

/// The faults that all processes meet alike.
#[derive(Clone, Copy)]
pub(crate) struct Weather {
    pub stormy: bool,
    /// In a storm, one request or event in so many is lost, or late.
    pub mishap_odds: Option<u32>,
    pub down_until: Instant,
    pub full_until: Instant,
    /// When the last fault so far will have passed.
    pub clear_at: Instant,
}

/// Runs one seed. Gives a digest of all that happened, or the first broken promise.
pub(crate) fn simulate(
    seed: u64,
    sabotage: Option<Sabotage>,
    verbose: bool,
) -> Result<u64, String> {
    // The product's own jitter comes from this thread's generator too.
    fastrand::seed(seed);
    simulate_scenario(Scenario::random(), sabotage, verbose)
}

pub(crate) fn simulate_scenario(
    scenario: Scenario,
    sabotage: Option<Sabotage>,
    verbose: bool,
) -> Result<u64, String> {
    on_simulated_clock(async {
        let world = Arc::new(World::new(scenario, verbose));
        world.disk().sabotage = sabotage;
        world.note(format_args!("{:?}\n{}", world.scenario, world.scenario.file()));
        let ended = world.play().await;
        let broken = world.witness().broken.take();
        broken.map_or(ended, Err).map(|()| world.digest())
    })
}

pub(crate) fn on_simulated_clock<T>(run: impl Future<Output = T>) -> T {
    let mut builder = tokio::runtime::Builder::new_current_thread();
    builder.enable_time().start_paused(true).build().unwrap().block_on(run)
}

impl World {
    pub(crate) fn new(scenario: Scenario, verbose: bool) -> Self {
        let now = Instant::now();
        let weather = Weather {
            stormy: true,
            mishap_odds: scenario.mishap_odds,
            down_until: now,
            full_until: now,
            clear_at: now,
        };
        Self {
            pipeline: Arc::new(scenario.pipeline()),
            script: Mutex::new(operator::script(&scenario)),
            restores: AtomicU64::default(),
            scenario,
            ambush: Mutex::default(),
            disk: Mutex::default(),
            routes: Mutex::default(),
            witness: Mutex::default(),
            weather: Mutex::new(weather),
            began: now,
            numbers: AtomicU64::default(),
            requests: AtomicU64::default(),
            history: Mutex::default(),
            verbose,
        }
    }

    async fn play(self: &Arc<Self>) -> Result<(), String> {
        let failed = |error: proofmill_store::Error| error.to_string();
        let empty = Backup::take(self);
        let mut ledger = self.open(&Link::new(self, false)).await.map_err(failed)?;
        let fleet = Fleet::start(self);
        storm::rage(self, &fleet, &mut ledger, empty).await.map_err(failed)?;
        self.change_weather(|weather| weather.stormy = false);
        self.note(format_args!("the storm is over"));
        sleep_until(self.weather().clear_at).await;
        audit::comes_to_rest(self, &ledger).await?;
        audit::quarantine(self)?;
        audit::names(self, &fleet, &ledger).await?;
        fleet.stop().await?;
        audit::results(self, &ledger).await?;
        audit::storage(self).await
    }

    pub(crate) async fn open(&self, link: &Link) -> Result<Ledger> {
        self.open_as(link, self.pipeline.clone()).await
    }

    pub(crate) async fn open_as(&self, link: &Link, pipeline: Arc<Pipeline>) -> Result<Ledger> {
        let opening = OpenOptions { seed: link.number(), ..OpenOptions::default() };
        Ledger::connect(Arc::new(link.clone()), pipeline, opening).await
    }

    pub(crate) fn disk(&self) -> MutexGuard<'_, Disk> {
        self.disk.lock().unwrap()
    }

    pub(crate) fn is_sabotaged(&self, sabotage: Sabotage) -> bool {
        self.disk().sabotage == Some(sabotage)
    }

    /// Of every write so far.
    pub(crate) fn digest(&self) -> u64 {
        self.history.lock().unwrap().finish()
    }

    pub(crate) fn routes(&self) -> MutexGuard<'_, Routes> {
        self.routes.lock().unwrap()
    }

    /// Every connection breaks, and what was on its way to the store is lost.
    pub(crate) fn replace_disk(&self, disk: Disk) {
        *self.disk() = disk;
        self.restores.fetch_add(1, Ordering::Relaxed);
    }

    pub(crate) fn restores(&self) -> u64 {
        self.restores.load(Ordering::Relaxed)
    }

    pub(crate) fn witness(&self) -> MutexGuard<'_, Witness> {
        self.witness.lock().unwrap()
    }

    pub(crate) fn weather(&self) -> Weather {
        *self.weather.lock().unwrap()
    }

    pub(crate) fn change_weather(&self, change: impl FnOnce(&mut Weather)) {
        change(&mut self.weather.lock().unwrap());
    }

    /// Notes that some fault lasts for `time`, and gives its end.
    pub(crate) fn troubled_for(&self, time: Duration) -> Instant {
        let end = Instant::now() + time;
        self.change_weather(|weather| weather.clear_at = weather.clear_at.max(end));
        end
    }

    pub(crate) fn take_store_down(&self, time: Duration) {
        self.note(format_args!("the store is down for {time:?}"));
        let end = self.troubled_for(time);
        self.change_weather(|weather| weather.down_until = weather.down_until.max(end));
        self.disk().hang_up(None);
    }

    pub(crate) fn next_number(&self) -> u64 {
        self.numbers.fetch_add(1, Ordering::Relaxed)
    }

    pub(crate) fn count_request(&self) {
        self.requests.fetch_add(1, Ordering::Relaxed);
    }

    /// How many requests the fleet has made, other than heartbeats.
    pub(crate) fn requests(&self) -> u64 {
        self.requests.load(Ordering::Relaxed)
    }

    /// Carries out a request that has reached the store.
    pub(crate) fn apply<T>(&self, link: u64, operation: impl FnOnce(&mut Disk) -> T) -> T {
        let (mut disk, now) = (self.disk(), Instant::now());
        disk.expire(now);
        let logged = disk.log.len();
        let answer = operation(&mut disk);
        for entry in disk.journal.drain(..) {
            self.witness().written(&entry);
            let write = (now - self.began, link, entry.key.id, entry.value.len());
            write.hash(&mut *self.history.lock().unwrap());
            if self.verbose {
                let value = String::from_utf8_lossy(&entry.value).replace("xxxxxxxx", "");
                self.note(format_args!("#{link} {} {value}", entry.key));
            }
        }
        for entry in &disk.log[logged..] {
            self.note(format_args!("#{link} appends {:?}", entry.headers));
        }
        answer
    }

    /// Carries out a request long after its sender has given up on it, or has died.
    pub(crate) fn apply_late<T>(
        self: &Arc<Self>,
        link: u64,
        operation: impl FnOnce(&mut Disk) -> T + Send + 'static,
    ) {
        let (world, delay, restores) = (self.clone(), millis(1100..8000), self.restores());
        self.troubled_for(delay);
        tokio::spawn(async move {
            sleep(delay).await;
            if world.restores() == restores {
                world.apply(link, operation);
            }
        });
    }

    pub(crate) fn note(&self, what: fmt::Arguments) {
        if self.verbose {
            println!("{:8.3} {what}", self.began.elapsed().as_secs_f64());
        }
    }
}

pub(crate) fn one_in(odds: u32) -> bool {
    fastrand::u32(..odds) == 0
}

pub(crate) fn millis(range: Range<u64>) -> Duration {
    Duration::from_millis(fastrand::u64(range))
}

pub(crate) fn pick<T: Copy>(choices: &[T]) -> T {
    choices[fastrand::usize(..choices.len())]
}
