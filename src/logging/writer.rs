//! The one thread that writes to standard error.

use std::io::{self, Write};
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use indicatif::{MultiProgress, ProgressBar};

use super::line::Line;
use super::queue::{Queue, Turn, count_dropped};

const REDRAW: Duration = Duration::from_millis(100);

/// Its lock is held while the terminal is written to, so no thread that does work may take it.
pub(super) static SCREEN: LazyLock<MultiProgress> = LazyLock::new(MultiProgress::new);

pub(super) fn run(queue: &Queue, line: Line) {
    let (mut shown, mut drawn, mut untold) = (Vec::<Bar>::new(), Instant::now(), 0);
    loop {
        let Turn { dropped, entry, bars } =
            queue.next(if shown.is_empty() { Duration::MAX } else { REDRAW });
        if let Some(bars) = bars {
            shown.iter().for_each(|bar| bar.copy.finish_and_clear());
            shown = bars.into_iter().map(Bar::new).collect();
        }
        untold += dropped;
        if let Some(entry) = entry {
            if untold > 0 && write(line.dropped(untold).as_bytes()).is_ok() {
                untold = 0;
            }
            if write(&entry).is_err() {
                untold += count_dropped(&entry);
            }
        }
        if drawn.elapsed() >= REDRAW {
            shown.iter().for_each(Bar::draw);
            drawn = Instant::now();
        }
    }
}

fn write(bytes: &[u8]) -> io::Result<()> {
    SCREEN.suspend(|| io::stderr().write_all(bytes))
}

/// A hidden bar that another thread updates, and its copy on the screen.
struct Bar {
    source: ProgressBar,
    copy: ProgressBar,
}

impl Bar {
    fn new(source: ProgressBar) -> Self {
        let copy = SCREEN.add(ProgressBar::no_length()).with_style(source.style());
        Self { copy: copy.with_prefix(source.prefix()).with_elapsed(source.elapsed()), source }
    }

    fn draw(&self) {
        let (length, position) = (self.source.length(), self.source.position());
        self.copy.update(|state| {
            length.into_iter().for_each(|length| state.set_len(length));
            state.set_pos(position);
        });
        self.copy.set_message(self.source.message());
        self.copy.force_draw();
    }
}
