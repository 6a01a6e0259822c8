//! What an agent holds on the host, from the clearing of its past to its own clean-up.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Once, PoisonError, RwLock, RwLockReadGuard};

use crate::cgroup::Tree;
use crate::cleaner::Cleaner;
use crate::error::Context;
use crate::helper::Launcher;
use crate::logs::Logs;
use crate::plan::Plan;
use crate::remove::remove_tree;
use crate::work_dir::{WorkDir, create_private};
use crate::{Error, HostConfig, Mode, Protection, Spec};

#[derive(Debug)]
pub(crate) struct HostState {
    pub(crate) config: HostConfig,
    pub(crate) work_dir: WorkDir,
    pub(crate) cgroups: Tree,
    pub(crate) launcher: Launcher,
    pub(crate) logs: Arc<Logs>,
    memlock_warning: Once,
    pub(crate) cleaner: Cleaner,
    closed: AtomicBool,
    /// Read-locked while a sandbox is being made, so that none appears after the clean-up.
    building: RwLock<()>,
}

impl HostState {
    pub(crate) fn open(mut config: HostConfig) -> Result<Self, Error> {
        for path in config.hidden.iter_mut().chain(&mut config.gpu_nodes) {
            *path = std::path::absolute(&*path).doing(format_args!("resolve {path:?}"))?;
        }
        let work_dir = WorkDir::claim(&config.work_dir, &config.name)?;
        let identity = work_dir.identity()?;
        // Processes first, or they could write to the scratch folders again. What cannot be
        // cleared is no reason to idle the host's other GPUs.
        let processes = Tree::clear_earlier(&identity, config.kill_timeout);
        if let Err(error) = processes.and(remove_tree(&work_dir.scratch())) {
            tracing::warn!(%error, "not all that an earlier agent left could be cleared");
        }
        create_private(&work_dir.scratch())?;
        let logs = Logs::open(work_dir.logs(), config.log_bytes_each, config.log_bytes_total)?;

        let cleaner = Cleaner::start(config.kill_timeout)?;
        let cgroups = match config.mode {
            Mode::Off => Tree::default(),
            Mode::Auto | Mode::Required => Tree::create(&identity),
        };
        Ok(Self {
            launcher: Launcher::new(cgroups.folders()),
            logs: Arc::new(logs),
            memlock_warning: Once::new(),
            closed: AtomicBool::new(false),
            building: RwLock::default(),
            config,
            work_dir,
            cgroups,
            cleaner,
        })
    }

    pub(crate) fn plan(&self, protections: &[Protection], spec: &Spec) -> Result<Arc<Plan>, Error> {
        Plan::new(&self.config, &self.work_dir, &self.memlock_warning, protections, spec)
            .map(Arc::new)
    }

    /// Holds off [`close`](Self::close) for as long as the result lives.
    pub(crate) fn keep_open(&self) -> io::Result<RwLockReadGuard<'_, ()>> {
        let guard = self.building.read().unwrap_or_else(PoisonError::into_inner);
        if self.is_closed() {
            return Err(io::Error::other("the sandbox host is closed"));
        }
        Ok(guard)
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.closed.load(Ordering::SeqCst)
    }

    pub(crate) fn close(&self) -> io::Result<()> {
        if self.closed.swap(true, Ordering::SeqCst) {
            return Ok(());
        }
        drop(self.building.write());
        self.cleaner.finish();
        let time_limit = self.config.kill_timeout;
        let stopped = self.launcher.stop(time_limit);
        stopped.and(self.cgroups.remove(time_limit)).and(self.work_dir.release())
    }
}

impl Drop for HostState {
    fn drop(&mut self) {
        if let Err(error) = self.close() {
            tracing::warn!(%error, "the sandboxes could not all be cleared away");
        }
    }
}
