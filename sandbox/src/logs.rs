//! Log files, bounded each and in all.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::SystemTime;

use crate::error::{Context, or_gone};
use crate::lock::lock;

/// What a file counts for at least, which also bounds the number of files.
const SMALLEST_FILE: u64 = 64 << 10;

/// An agent's log folder.
#[derive(Debug)]
pub(crate) struct Logs {
    folder: PathBuf,
    bytes_each: u64,
    bytes_total: u64,
    serial: AtomicU64,
    finished: Mutex<Finished>,
}

/// The files of processes that have ended, oldest first.
#[derive(Debug, Default)]
struct Finished {
    files: VecDeque<(PathBuf, u64)>,
    bytes: u64,
}

impl Logs {
    pub(crate) fn open(folder: PathBuf, bytes_each: u64, bytes_total: u64) -> io::Result<Self> {
        crate::work_dir::create_private(&folder)?;
        let entries = folder.read_dir().doing(format_args!("list {}", folder.display()))?;
        let mut files: Vec<_> = entries.flatten().map(|entry| entry.path()).collect();
        files.sort();
        let (serial, finished) = Default::default();
        let logs = Self { folder, bytes_each, bytes_total, serial, finished };
        files.into_iter().for_each(|path| logs.retire(path));
        Ok(logs)
    }

    pub(crate) fn start(self: &Arc<Self>) -> Log {
        let millis = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis();
        let serial = self.serial.fetch_add(1, Ordering::Relaxed);
        let path = self.folder.join(format!("{millis}-{serial}.log"));
        Log { logs: self.clone(), path, file: None, bytes: 0, failed: false }
    }

    /// Counts a file, if it exists, and removes the oldest ones until all fit.
    fn retire(&self, path: PathBuf) {
        let Ok(file) = path.metadata() else { return };
        let bytes = file.len().max(SMALLEST_FILE);
        let mut finished = lock(&self.finished);
        finished.files.push_back((path, bytes));
        finished.bytes += bytes;
        while finished.bytes > self.bytes_total
            && let Some((oldest, bytes)) = finished.files.pop_front()
        {
            finished.bytes -= bytes;
            if let Err(error) = or_gone(fs::remove_file(&oldest)) {
                tracing::warn!(log = %oldest.display(), %error, "cannot remove an old log");
            }
        }
    }
}

/// One process's log. At half its bound, `NAME.log` becomes `NAME.log.1` and starts afresh.
#[derive(Debug)]
pub(crate) struct Log {
    logs: Arc<Logs>,
    pub(crate) path: PathBuf,
    file: Option<File>,
    bytes: u64,
    failed: bool,
}

impl Log {
    /// A full disk costs the log, not the proof.
    pub(crate) fn append(&mut self, bytes: &[u8]) {
        if let Err(error) = self.try_append(bytes)
            && !std::mem::replace(&mut self.failed, true)
        {
            tracing::warn!(log = %self.path.display(), %error, "cannot write a prover's log");
        }
    }

    pub(crate) fn finish(&mut self) {
        self.file = None;
        self.logs.retire(self.older());
        self.logs.retire(self.path.clone());
    }

    fn try_append(&mut self, mut bytes: &[u8]) -> io::Result<()> {
        let half = self.logs.bytes_each / 2;
        while !bytes.is_empty() && half > 0 {
            if self.bytes == half {
                (self.file, self.bytes) = (None, 0);
                // ext4 would flush the file to disk if it were renamed over another.
                or_gone(fs::remove_file(self.older()))?;
                or_gone(fs::rename(&self.path, self.older()))?;
            }
            let file = match &mut self.file {
                Some(file) => file,
                None => self.file.insert(File::create(&self.path)?),
            };
            let (now, later) = bytes.split_at(bytes.len().min((half - self.bytes) as usize));
            self.bytes += now.len() as u64;
            file.write_all(now)?;
            bytes = later;
        }
        Ok(())
    }

    fn older(&self) -> PathBuf {
        self.path.with_extension("log.1")
    }
}
