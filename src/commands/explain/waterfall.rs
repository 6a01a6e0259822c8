//! Drawing spans on one time axis.

use std::time::Duration;

use proofmill_pipeline::file::format_duration;

use super::spans::Span;
use crate::failure::Result;
use crate::output::{line, or_dash, table};
use crate::plural::counted;

const WIDTH: usize = 30;
const SPANS_SHOWN: usize = 40;

pub(super) fn print(spans: &[Span]) -> Result<()> {
    let Some(start) = spans.first().map(|span| span.began) else {
        return line("no step of it is in the history");
    };
    let total = spans.iter().map(|span| span.began - start + span.seconds()).fold(0.0, f64::max);
    let mut shown: Vec<_> = spans.iter().collect();
    shown.sort_by(|a, b| b.seconds().total_cmp(&a.seconds()));
    shown.truncate(SPANS_SHOWN);
    shown.sort_by(|a, b| a.began.total_cmp(&b.began));

    let row = |span: &Span| {
        [
            span.at.clone(),
            or_dash(span.attempt.map(|attempt| format!("{} #{attempt}", span.task))),
            or_dash(span.host.as_ref()),
            time(span.waiting + span.gathering),
            time(span.proving),
            time(span.publishing),
            bar(span, start, total),
            span.outcome.clone(),
        ]
    };
    line("")?;
    let header = ["AT", "TASK", "HOST", "WAIT", "PROVE", "PUBLISH", "TIMELINE", "OUTCOME"];
    table(header, shown.into_iter().map(row))?;
    if let Some(more @ 1..) = spans.len().checked_sub(SPANS_SHOWN) {
        line(format_args!("and {}: use --json", counted(more, "shorter step")))?;
    }
    line(format_args!("{} in all:  . waiting  ~ gathering  # proving  > publishing", time(total)))
}

fn bar(span: &Span, start: f64, total: f64) -> String {
    let phases = [
        (' ', span.began - start),
        ('.', span.waiting),
        ('~', span.gathering),
        ('#', span.proving),
        ('>', span.publishing),
    ];
    let (mut bar, mut reached) = (String::new(), 0.0);
    for (mark, seconds) in phases {
        reached += seconds;
        let end = (reached / total * WIDTH as f64).round() as usize;
        bar.extend(std::iter::repeat_n(mark, end.saturating_sub(bar.len())));
    }
    format!("|{bar:WIDTH$}|")
}

fn time(seconds: f64) -> String {
    match seconds {
        0.0 => "-".to_owned(),
        ..1.0 => format!("{:.0}ms", (seconds * 1000.0).ceil()),
        ..60.0 => format!("{seconds:.1}s"),
        _ => format_duration(Duration::from_secs(seconds as u64)),
    }
}
