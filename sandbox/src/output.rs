//! Takes in a process's output at a bounded cost in time, memory and disk.

use std::collections::VecDeque;
use std::future::pending;
use std::io;
use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use nix::fcntl::{FcntlArg, fcntl};
use tokio::net::unix::pipe::Receiver;
use tokio::task::spawn_blocking;
use tokio::time::{sleep, timeout};

use crate::error::Context;
use crate::lock::lock;
use crate::logs::Log;

/// The size of the pipe, and the most that is read from it between two pauses.
pub(crate) const PIPE_BYTES: usize = 256 << 10;
/// Makes a flood wait on its own pipe instead of taking the agent's time.
const READ_PAUSE: Duration = Duration::from_millis(1);
const TAIL_BYTES: usize = 8 << 10;
/// The most that waits for the disk. With the pause, it bounds the rate of writing.
const UNWRITTEN_BYTES: usize = 1 << 20;
const WRITE_PAUSE: Duration = Duration::from_millis(200);
/// How long a result waits for a slow disk to take the end of its log.
const LAST_WRITE_TIME_LIMIT: Duration = Duration::from_secs(2);

#[derive(Debug)]
pub(crate) struct Output {
    pipe: Receiver,
    recent: Mutex<Recent>,
    pub(crate) log_path: PathBuf,
    log: Mutex<Log>,
}

#[derive(Debug, Default)]
struct Recent {
    tail: VecDeque<u8>,
    unwritten: VecDeque<u8>,
    left_out: usize,
    any: bool,
}

enum Pipe {
    MayHoldMore,
    Empty,
    Closed,
}

impl Output {
    pub(crate) fn new(pipe: OwnedFd, log: Log) -> io::Result<Self> {
        Ok(Self {
            pipe: Receiver::from_owned_fd(pipe).doing("watch the output")?,
            recent: Mutex::default(),
            log_path: log.path.clone(),
            log: Mutex::new(log),
        })
    }

    /// Records output while `life` lasts, and then what is left in the pipe.
    pub(crate) async fn record_during<T>(self: &Arc<Self>, life: impl Future<Output = T>) -> T {
        let result = tokio::select! {
            result = life => result,
            never = self.keep_reading() => never,
            never = self.keep_writing() => never,
        };
        self.catch_up();
        if lock(&self.recent).any {
            let output = self.clone();
            let last_write = spawn_blocking(move || {
                output.write();
                lock(&output.log).finish();
            });
            if timeout(LAST_WRITE_TIME_LIMIT, last_write).await.is_err() {
                tracing::warn!(log = %self.log_path.display(), "the log's disk is slow");
            }
        }
        result
    }

    pub(crate) fn tail(&self) -> String {
        self.catch_up();
        String::from_utf8_lossy(lock(&self.recent).tail.make_contiguous()).into_owned()
    }

    pub(crate) fn reset_tail(&self) {
        self.catch_up();
        lock(&self.recent).tail.clear();
    }

    async fn keep_reading<T>(&self) -> T {
        while self.pipe.readable().await.is_ok() {
            let closed = self.pipe.try_io(|| match self.read(PIPE_BYTES) {
                Pipe::MayHoldMore => Ok(false),
                Pipe::Empty => Err(io::ErrorKind::WouldBlock.into()),
                Pipe::Closed => Ok(true),
            });
            if matches!(closed, Ok(true)) {
                break;
            }
            sleep(READ_PAUSE).await;
        }
        pending().await
    }

    async fn keep_writing<T>(self: &Arc<Self>) -> T {
        loop {
            sleep(WRITE_PAUSE).await;
            if !lock(&self.recent).unwritten.is_empty() {
                let output = self.clone();
                _ = spawn_blocking(move || output.write()).await;
            }
        }
    }

    /// Reads all that the pipe holds now, even if the prover has enlarged it.
    fn catch_up(&self) {
        let capacity = fcntl(&self.pipe, FcntlArg::F_GETPIPE_SZ);
        self.read(capacity.map_or(PIPE_BYTES, |bytes| bytes as usize));
    }

    fn read(&self, mut budget: usize) -> Pipe {
        let mut recent = lock(&self.recent);
        let mut buffer = [0; 16 << 10];
        while budget > 0 {
            let bytes = match nix::unistd::read(&self.pipe, &mut buffer) {
                Err(nix::errno::Errno::EAGAIN) => return Pipe::Empty,
                Ok(0) | Err(_) => return Pipe::Closed,
                Ok(count) => &buffer[..count],
            };
            budget = budget.saturating_sub(bytes.len());
            keep_last(&mut recent.tail, bytes, TAIL_BYTES);
            recent.left_out += keep_last(&mut recent.unwritten, bytes, UNWRITTEN_BYTES);
            recent.any = true;
        }
        Pipe::MayHoldMore
    }

    fn write(&self) {
        let mut log = lock(&self.log);
        let (left_out, mut bytes) = {
            let mut recent = lock(&self.recent);
            (std::mem::take(&mut recent.left_out), std::mem::take(&mut recent.unwritten))
        };
        if left_out > 0 {
            log.append(format!("\n[{left_out} bytes left out]\n").as_bytes());
        }
        log.append(bytes.make_contiguous());
    }
}

/// Appends, and returns how many old bytes had to go.
fn keep_last(kept: &mut VecDeque<u8>, bytes: &[u8], most: usize) -> usize {
    kept.extend(bytes);
    let excess = kept.len().saturating_sub(most);
    kept.drain(..excess);
    excess
}
