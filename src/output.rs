//! What commands print on standard output.

use std::io::{self, Write};

use futures_util::TryStreamExt;
use proofmill_artifacts::Content;
use proofmill_ledger::{Ledger, ResultMessage};
use proofmill_pipeline::json::escaped;
use serde::Serialize;

use crate::failure::Result;
use crate::logging::after_logs;

/// Prints one result as one line. The payload is streamed, as it may be larger than memory.
pub(crate) async fn result(ledger: &Ledger, result: &ResultMessage) -> Result<()> {
    let ResultMessage { queue, id, blocks, fork, partial, payload, attachments } = result;
    let (queue, block) = (serde_json::to_string(queue)?, blocks.first);
    let head = format!(r#"{{"queue":{queue},"block":{block},"id":"{id}","payload":"#);
    let names: Vec<_> = attachments.iter().map(|attachment| &attachment.name).collect();
    let extras = [
        (blocks.last > blocks.first).then(|| format!(r#","last_block":{}"#, blocks.last)),
        (*fork > 0).then(|| format!(r#","fork":{fork}"#)),
        partial.then(|| r#","partial":true"#.to_owned()),
        (!names.is_empty())
            .then_some(format!(r#","attachments":{}"#, serde_json::to_string(&names)?)),
    ];
    let tail = extras.into_iter().flatten().collect::<String>() + "}\n";
    let line = vec![Content::Memory(head.into()), payload.clone(), Content::Memory(tail.into())];
    copy(ledger, Content::Chain(line), &mut Stdout).await
}

pub(crate) async fn copy(ledger: &Ledger, content: Content, to: &mut impl Write) -> Result<()> {
    let mut pieces = ledger.blobs.read(content);
    let mut to = io::BufWriter::with_capacity(1 << 20, to);
    while let Some(piece) = pieces.try_next().await? {
        to.write_all(&piece)?;
    }
    Ok(to.flush()?)
}

pub(crate) fn line(text: impl std::fmt::Display) -> Result<()> {
    Ok(Stdout.write_all(format!("{text}\n").as_bytes())?)
}

pub(crate) fn json(value: &impl Serialize) -> Result<()> {
    line(serde_json::to_string(value)?)
}

/// Prints rows in aligned columns. Cells may hold what provers and clients wrote, so they are escaped.
pub(crate) fn table<const N: usize>(
    header: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> Result<()> {
    let rows = rows.into_iter().map(|row| row.map(|cell| escaped(&cell)));
    let rows: Vec<_> = std::iter::once(header.map(str::to_owned)).chain(rows).collect();
    let widths: [usize; N] = std::array::from_fn(|column| {
        rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0)
    });
    rows.iter().try_for_each(|row| {
        let cells: Vec<_> =
            row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}")).collect();
        line(cells.join("  ").trim_end())
    })
}

/// A cell for a value that may be unknown.
pub(crate) fn or_dash(value: Option<impl ToString>) -> String {
    value.map_or("-".to_owned(), |value| value.to_string())
}

/// Standard output, which may be the terminal that shows the progress line.
pub(crate) struct Stdout;

impl Write for Stdout {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        after_logs(|| io::stdout().write_all(bytes)).map(|()| bytes.len()).map_err(of_stdout)
    }

    fn flush(&mut self) -> io::Result<()> {
        io::stdout().flush().map_err(of_stdout)
    }
}

fn of_stdout(cause: io::Error) -> io::Error {
    io::Error::new(cause.kind(), format!("cannot write to standard output: {cause}"))
}
