//! Clears sandboxes away in the background, and keeps their parts briefly for the next.

use std::collections::VecDeque;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use std::{io, thread};

use crate::cgroup::Group;
use crate::error::Context;
use crate::lock::lock;
use crate::parts::Parts;
use crate::plan::Plan;

/// Only tasks in quick succession gain from reuse, and an idle agent should hold nothing for it.
const KEEP_FOR: Duration = Duration::from_secs(1);
/// Bounds what is kept when plans change too fast for it to be taken.
const MAX_KEPT: usize = 64;
/// One alone falls behind when many slots compete with it for the kernel's lock on cgroups.
const THREADS: usize = 4;

type Cleanup = Box<dyn FnOnce() + Send>;
/// Oldest first.
type Pool = Mutex<VecDeque<Kept>>;

#[derive(Debug)]
struct Kept {
    plan: Arc<Plan>,
    parts: Parts,
    until: Instant,
}

#[derive(Debug)]
pub(crate) struct Cleaner {
    threads: Vec<Sender<Cleanup>>,
    pool: Arc<Pool>,
    kill_timeout: Duration,
}

impl Cleaner {
    pub(crate) fn start(kill_timeout: Duration) -> io::Result<Self> {
        let (mut threads, pool) = (Vec::new(), Arc::<Pool>::default());
        for _ in 0..THREADS {
            let ((cleanups, queue), pool) = (mpsc::channel(), pool.clone());
            thread::Builder::new()
                .name("sandbox-cleaner".into())
                .spawn(move || serve(&queue, &pool))
                .doing("start a thread")?;
            threads.push(cleanups);
        }
        Ok(Self { threads, pool, kill_timeout })
    }

    /// Removes a sandbox's cgroups. Its parts go too, unless they may be reused for a plan.
    pub(crate) fn discard(&self, group: Group, parts: Parts, reuse_for: Option<Arc<Plan>>) {
        let (pool, time_limit) = (self.pool.clone(), self.kill_timeout);
        delegate(&self.threads[fastrand::usize(..THREADS)], move || {
            let removed = group.remove(time_limit);
            let cleared = match reuse_for.filter(|_| removed.is_ok()) {
                None => parts.remove(),
                Some(plan) => parts.recycle().map(|parts| {
                    let until = Instant::now() + KEEP_FOR;
                    lock(&pool).extend(parts.map(|parts| Kept { plan, parts, until }));
                }),
            };
            warn_of(removed.and(cleared));
        });
    }

    /// The newest parts for this plan, so that a surplus grows old.
    pub(crate) fn take(&self, plan: &Plan) -> Option<Parts> {
        let mut pool = lock(&self.pool);
        let index = pool.iter().rposition(|kept| *kept.plan == *plan)?;
        pool.remove(index).map(|kept| kept.parts)
    }

    /// Waits for all that was discarded, and lets go of the kept parts. Their folders stay.
    pub(crate) fn finish(&self) {
        for thread in &self.threads {
            let ((done, is_done), pool) = (mpsc::channel::<()>(), self.pool.clone());
            delegate(thread, move || {
                lock(&pool).clear();
                drop(done);
            });
            _ = is_done.recv();
        }
    }
}

fn delegate(thread: &Sender<Cleanup>, cleanup: impl FnOnce() + Send + 'static) {
    if let Err(mpsc::SendError(cleanup)) = thread.send(Box::new(cleanup)) {
        cleanup();
    }
}

fn serve(queue: &Receiver<Cleanup>, pool: &Pool) {
    loop {
        let oldest = lock(pool).front().map(|kept| kept.until);
        let left = oldest.map_or(Duration::MAX, |until| until.duration_since(Instant::now()));
        match queue.recv_timeout(left) {
            Ok(cleanup) => cleanup(),
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => return,
        }
        if let Some(parts) = take_surplus(pool) {
            warn_of(parts.remove());
        }
    }
}

fn take_surplus(pool: &Pool) -> Option<Parts> {
    let mut pool = lock(pool);
    pool.front().filter(|kept| pool.len() > MAX_KEPT || kept.until <= Instant::now())?;
    pool.pop_front().map(|kept| kept.parts)
}

fn warn_of(cleared: io::Result<()>) {
    if let Err(error) = cleared {
        tracing::warn!(%error, "a sandbox could not be cleared away");
    }
}
