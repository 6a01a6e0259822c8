//! How one event is written.

use std::fmt;

use proofmill_pipeline::json::escaped;
use serde_json::{Map, Value};
use tracing::field::{Field, Visit};
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::time::{FormatTime, SystemTime};
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::registry::LookupSpan;

use crate::plural::counted;

#[derive(Clone, Copy, clap::ValueEnum)]
pub(crate) enum Format {
    Text,
    Json,
}

#[derive(Clone, Copy)]
pub(super) struct Line {
    pub format: Format,
    /// The journal keeps the time itself, and reads the level from a prefix on each line.
    pub journal: bool,
}

impl Line {
    /// The warning that takes the place of lost lines, whatever the log level.
    pub(super) fn dropped(self, lines: u64) -> String {
        let lines = counted(lines as usize, "log line");
        let message =
            format!("dropped {lines}: standard error was stalled or could not be written");
        self.render(Level::WARN, Fields { message, ..Fields::new(self.format) })
    }

    fn render(self, level: Level, Fields { message, text, mut json, .. }: Fields) -> String {
        let mut time = String::new();
        if !self.journal {
            // Writing to a string does not fail.
            _ = SystemTime.format_time(&mut Writer::new(&mut time));
        }
        let prefix = if self.journal { priority(level) } else { "" };
        match self.format {
            Format::Text => {
                let head = if self.journal { prefix.into() } else { format!("{time} {level:>5} ") };
                // The fields go on the first line, as the later ones may be a prover's.
                let mut lines = message.lines().map(escaped);
                let first =
                    format!("{head}{}{}\n", lines.next().unwrap_or_default(), escaped(&text));
                lines.fold(first, |all, line| all + prefix + &line + "\n")
            }
            Format::Json => {
                json.extend((!self.journal).then(|| ("time".to_owned(), time.into())));
                json.insert("level".to_owned(), level.as_str().to_lowercase().into());
                json.insert("message".to_owned(), message.into());
                format!("{prefix}{}\n", Value::Object(json))
            }
        }
    }
}

impl<S, N> FormatEvent<S, N> for Line
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
{
    fn format_event(
        &self,
        _: &FmtContext<'_, S, N>,
        mut writer: Writer<'_>,
        event: &Event<'_>,
    ) -> fmt::Result {
        let mut fields = Fields::new(self.format);
        event.record(&mut fields);
        writer.write_str(&self.render(*event.metadata().level(), fields))
    }
}

fn priority(level: Level) -> &'static str {
    match level {
        Level::ERROR => "<3>",
        Level::WARN => "<4>",
        Level::INFO => "<6>",
        _ => "<7>",
    }
}

/// An event's message, and its other fields in one of the two formats.
struct Fields {
    format: Format,
    message: String,
    text: String,
    json: Map<String, Value>,
}

impl Fields {
    fn new(format: Format) -> Self {
        Self { format, message: String::new(), text: String::new(), json: Map::new() }
    }

    fn add(&mut self, field: &Field, text: &dyn fmt::Debug, json: impl FnOnce() -> Value) {
        match self.format {
            Format::Text => self.text += &format!(" {field}={text:?}"),
            Format::Json => _ = self.json.insert(field.name().to_owned(), json()),
        }
    }
}

impl Visit for Fields {
    fn record_u64(&mut self, field: &Field, value: u64) {
        self.add(field, &value, || value.into());
    }

    fn record_str(&mut self, field: &Field, value: &str) {
        self.add(field, &value, || value.into());
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        if field.name() == "message" {
            self.message = format!("{value:?}");
        } else {
            self.add(field, value, || format!("{value:?}").into());
        }
    }
}
