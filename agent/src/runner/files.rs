//! Moving payloads between the ledger and a prover, through files where they are large.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use futures_util::TryStreamExt;
use proofmill_artifacts::Content;
use proofmill_ledger::Ledger;
use proofmill_pipeline::json::{self, JsonError, Sink};
use proofmill_provers::{Data, Output};
use proofmill_store::{Error, Result};
use tokio::io::AsyncWriteExt;

use super::contract::ProverOutput;

const LARGEST_IN_MEMORY: u64 = 256 << 10;

/// Fetches all of `content`, so that its size and digest are checked before any prover sees it.
pub(super) async fn fetch(ledger: &Ledger, content: Content, folder: &Path) -> Result<Data> {
    if content.size() <= LARGEST_IN_MEMORY {
        return ledger.blobs.read_all(content).await.map(Data::Memory);
    }
    let local =
        |cause| Error::Local(format!("cannot write an input to {}: {cause}", folder.display()));
    let mut file = tokio::fs::File::from_std(tempfile::tempfile_in(folder).map_err(local)?);
    let mut pieces = ledger.blobs.read(content);
    while let Some(piece) = pieces.try_next().await? {
        file.write_all(&piece).await.map_err(local)?;
    }
    file.flush().await.map_err(local)?;
    Ok(Data::File(file.into_std().await))
}

/// Checks that the output is JSON, puts it on one line, and splits a fan-out.
pub(super) async fn pack(
    output: Output,
    fan_out: bool,
    folder: PathBuf,
) -> Result<ProverOutput, JsonError> {
    let small = output.payload.size().is_ok_and(|size| size <= LARGEST_IN_MEMORY);
    let pack = move || {
        let mut attachments = Vec::new();
        for (name, data) in output.attachments {
            attachments.push((name.as_str().to_owned(), content(data).map_err(JsonError::Read)?));
        }
        let outputs = if small {
            let (bytes, ranges) = cut(output.payload, fan_out, Vec::new())?;
            let bytes = Bytes::from(bytes);
            let slice = |range: Range<u64>| bytes.slice(range.start as usize..range.end as usize);
            ranges.into_iter().map(slice).map(Content::Memory).collect()
        } else {
            let file = tempfile::tempfile_in(folder).map_err(JsonError::Write)?;
            let (file, ranges) = cut(output.payload, fan_out, BufWriter::new(file))?;
            let file: Arc<File> =
                file.into_inner().map_err(|error| JsonError::Write(error.into_error()))?.into();
            ranges.into_iter().map(|range| Content::File(file.clone(), range)).collect()
        };
        Ok(ProverOutput { outputs, attachments })
    };
    let packed = if small { Ok(pack()) } else { tokio::task::spawn_blocking(pack).await };
    packed.map_err(|panic| JsonError::Read(io::Error::other(panic)))?
}

fn content(data: Data) -> io::Result<Content> {
    let size = data.size()?;
    Ok(match data {
        Data::Memory(bytes) => Content::Memory(bytes),
        Data::File(file) => Content::File(file.into(), 0..size),
    })
}

/// Writes the outputs one after another, and gives where each lies.
fn cut<W: Write>(
    payload: Data,
    fan_out: bool,
    writer: W,
) -> Result<(W, Vec<Range<u64>>), JsonError> {
    let reader = payload.into_reader().map_err(JsonError::Read)?;
    let mut cutter = Cutter { writer, written: 0, ranges: Vec::new() };
    if fan_out {
        json::split(reader, &mut cutter)?;
    } else {
        json::compact(reader, &mut cutter)?;
        cutter.end_element().map_err(JsonError::Write)?;
    }
    Ok((cutter.writer, cutter.ranges))
}

struct Cutter<W> {
    writer: W,
    written: u64,
    ranges: Vec<Range<u64>>,
}

impl<W: Write> Write for Cutter<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.writer.write(bytes).inspect(|&written| self.written += written as u64)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.writer.flush()
    }
}

impl<W: Write> Sink for Cutter<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.write_all(bytes)
    }

    fn end_element(&mut self) -> io::Result<()> {
        self.ranges.push(self.ranges.last().map_or(0, |last| last.end)..self.written);
        Ok(())
    }
}
