//! What waits to be written to standard error. Adding to it never waits for a write.

use std::collections::VecDeque;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use indicatif::ProgressBar;

/// Beyond it the oldest entries are dropped, since the newest say why a process ended.
const MAX_BYTES: usize = 1 << 20;

pub(super) struct Queue {
    state: Mutex<State>,
    added: Condvar,
    written: Condvar,
}

struct State {
    entries: VecDeque<Vec<u8>>,
    bytes: usize,
    /// The lines that were dropped just before the first entry.
    dropped: u64,
    bars: Option<Vec<ProgressBar>>,
    /// How many calls of [`Queue::next`] there have been, and whether the last has returned.
    turns: u64,
    is_writing: bool,
}

/// One turn of the writer's.
pub(super) struct Turn {
    /// The lines that were dropped just before `entry`.
    pub dropped: u64,
    pub entry: Option<Vec<u8>>,
    /// The bars to show from now on, if they have changed.
    pub bars: Option<Vec<ProgressBar>>,
}

impl Queue {
    pub(super) const fn new() -> Self {
        let entries = VecDeque::new();
        let state =
            State { entries, bytes: 0, dropped: 0, bars: None, turns: 0, is_writing: false };
        Self { state: Mutex::new(state), added: Condvar::new(), written: Condvar::new() }
    }

    pub(super) fn push(&self, entry: Vec<u8>) {
        let mut state = self.lock();
        while state.bytes > MAX_BYTES
            && let Some(oldest) = state.pop()
        {
            state.dropped += count_dropped(&oldest);
        }
        state.bytes += cost(&entry);
        state.entries.push_back(entry);
        drop(state);
        self.added.notify_one();
    }

    pub(super) fn set_bars(&self, bars: Vec<ProgressBar>) {
        self.lock().bars = Some(bars);
        self.added.notify_one();
    }

    /// Ends the writer's last turn, and waits at most `limit` for something to do in the next.
    pub(super) fn next(&self, limit: Duration) -> Turn {
        let mut state = self.lock();
        (state.turns, state.is_writing) = (state.turns + 1, false);
        self.written.notify_all();
        let waited = self.added.wait_timeout_while(state, limit, |state| state.is_empty());
        let (mut state, _) = waited.unwrap_or_else(PoisonError::into_inner);
        state.is_writing = true;
        let dropped = std::mem::take(&mut state.dropped);
        Turn { dropped, entry: state.pop(), bars: state.bars.take() }
    }

    /// Waits until what it holds now is written, or until one write has taken `stall_timeout`.
    pub(super) fn flush(&self, stall_timeout: Duration) {
        let mut state = self.lock();
        let last = state.turns + state.entries.len() as u64 + 1;
        while state.turns <= last && (state.is_writing || !state.is_empty()) {
            let turn = state.turns;
            let waited = self.written.wait_timeout_while(state, stall_timeout, |s| s.turns == turn);
            (state, _) = waited.unwrap_or_else(PoisonError::into_inner);
            if state.turns == turn {
                return;
            }
        }
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl State {
    fn pop(&mut self) -> Option<Vec<u8>> {
        self.entries.pop_front().inspect(|entry| self.bytes -= cost(entry))
    }

    fn is_empty(&self) -> bool {
        self.entries.is_empty() && self.bars.is_none()
    }
}

fn cost(entry: &Vec<u8>) -> usize {
    entry.capacity() + size_of::<Vec<u8>>()
}

/// Adds the lines of a lost entry to the metric, and gives their number.
pub(super) fn count_dropped(entry: &[u8]) -> u64 {
    let lines = entry.iter().filter(|byte| **byte == b'\n').count() as u64;
    proofmill_telemetry::count_dropped_log_lines(lines);
    lines
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_queue_keeps_the_newest_lines_and_counts_the_rest() {
        let queue = Queue::new();
        (0..100_000).for_each(|number| queue.push(format!("{number:049}\n").into_bytes()));
        let first = queue.next(Duration::ZERO);
        let rest = std::iter::from_fn(|| queue.next(Duration::ZERO).entry);
        let kept: Vec<_> = first.entry.into_iter().chain(rest).collect();
        assert!((MAX_BYTES / 4..MAX_BYTES).contains(&kept.concat().len()));
        assert_eq!(first.dropped + kept.len() as u64, 100_000);
        assert_eq!(kept[0], format!("{:049}\n", first.dropped).into_bytes());
    }
}
