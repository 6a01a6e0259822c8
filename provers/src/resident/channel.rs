//! The agent's end of the worker protocol. It trusts nothing that a worker sends.

use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;

use bytes::Buf;
use nix::sys::socket::{MsgFlags, recv};
use proofmill_pipeline::task::Failure;
use proofmill_sandbox::Scratch;
use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::UnixStream;
use tokio::net::unix::{OwnedReadHalf, OwnedWriteHalf};

use crate::data::{Data, blocking};
use crate::protocol::{CheckedReply, ReadError, Request, read_greeting, read_reply, to_line};

/// The most bytes of a payload that the agent holds at once. A larger output goes to a file.
const CHUNK: u64 = 1 << 20;

/// Why the talk with a worker cannot go on.
pub(super) enum Fault {
    /// The worker's end is closed. If `unread`, the worker had not taken in the whole task.
    Closed { unread: bool },
    /// The worker broke the protocol.
    Garbled(String),
    /// The agent's own files failed it.
    Local(Failure),
}

impl From<ReadError> for Fault {
    fn from(error: ReadError) -> Self {
        match error {
            ReadError::Closed(error) => closed(error),
            ReadError::Refused(why) => Self::Garbled(why),
        }
    }
}

/// A worker's whole answer to a task.
pub(super) type Answer = CheckedReply<Data>;

#[derive(Debug)]
pub(super) struct Channel {
    incoming: Incoming,
    outgoing: OwnedWriteHalf,
}

type Incoming = BufReader<OwnedReadHalf>;

impl Channel {
    pub(super) fn new(socket: UnixStream) -> Self {
        let (incoming, outgoing) = socket.into_split();
        Self { incoming: BufReader::new(incoming), outgoing }
    }

    /// Waits until the worker is ready.
    pub(super) async fn greeting(&mut self) -> Result<(), Fault> {
        Ok(read_greeting(&mut self.incoming).await?)
    }

    /// Reads while it writes, so that a worker that answers early cannot block both.
    pub(super) async fn exchange(
        &mut self,
        request: &Request,
        input: &Data,
        scratch: &Scratch,
    ) -> Result<Answer, Fault> {
        let mut answer = std::pin::pin!(read_answer(&mut self.incoming, &request.task, scratch));
        let answer = tokio::select! {
            biased;
            sent = send(&mut self.outgoing, request, input) => match sent {
                Ok(()) => return answer.await,
                Err(Fault::Closed { .. }) => answer.await,
                Err(fault) => return Err(fault),
            },
            answer = &mut answer => answer,
        };
        match answer {
            // The rest of this input would pass for the next task.
            Ok(answer) => Ok(Answer { retire: true, ..answer }),
            Err(Fault::Closed { .. }) => Err(Fault::Closed { unread: true }),
            Err(fault) => Err(fault),
        }
    }

    /// Whether the worker has sent anything that nobody asked for.
    pub(super) fn has_stray_bytes(&self) -> bool {
        has_stray_bytes(&self.incoming)
    }
}

async fn send(to: &mut OwnedWriteHalf, request: &Request, input: &Data) -> Result<(), Fault> {
    let unreadable = |error| Fault::Local(Failure::BadInput(format!("cannot read it: {error}")));
    let line = to_line(request).map_err(unreadable)?;
    let file = match input {
        // In one write, so that the worker is woken once.
        Data::Memory(bytes) => {
            return to.write_all_buf(&mut Buf::chain(&line[..], &bytes[..])).await.map_err(closed);
        }
        Data::File(file) => file,
    };
    to.write_all(&line).await.map_err(closed)?;
    for offset in (0..request.size).step_by(CHUNK as usize) {
        let file = file.try_clone().map_err(unreadable)?;
        let mut chunk = vec![0; CHUNK.min(request.size - offset) as usize];
        let chunk = blocking(move || file.read_exact_at(&mut chunk, offset).map(|()| chunk));
        to.write_all(&chunk.await.map_err(unreadable)?).await.map_err(closed)?;
    }
    Ok(())
}

async fn read_answer(from: &mut Incoming, task: &str, scratch: &Scratch) -> Result<Answer, Fault> {
    let CheckedReply { result, permanent, retire } = read_reply(from, task).await?;
    let result = match result {
        Ok(size) => Ok(read_payload(from, size, scratch).await?),
        Err(error) => Err(error),
    };
    if has_stray_bytes(from) {
        return Err(Fault::Garbled("more bytes follow the reply than its `size` says".into()));
    }
    Ok(Answer { result, permanent, retire })
}

async fn read_payload(from: &mut Incoming, size: u64, scratch: &Scratch) -> Result<Data, Fault> {
    if size <= CHUNK {
        return Ok(read_chunk(from, size).await?.into());
    }
    let unsaved = |error| Fault::Local(Failure::BadOutput(format!("cannot save it: {error}")));
    let scratch = scratch.clone();
    let mut file = blocking(move || nameless_file(&scratch)).await.map_err(unsaved)?;
    for offset in (0..size).step_by(CHUNK as usize) {
        let chunk = read_chunk(from, CHUNK.min(size - offset)).await?;
        let saved = blocking(move || file.write_all_at(&chunk, offset).map(|()| file));
        file = saved.await.map_err(unsaved)?;
    }
    Ok(file.into())
}

async fn read_chunk(from: &mut Incoming, size: u64) -> Result<Vec<u8>, Fault> {
    let mut chunk = vec![0; size as usize];
    from.read_exact(&mut chunk).await.map_err(closed)?;
    Ok(chunk)
}

fn has_stray_bytes(from: &Incoming) -> bool {
    let mut waiting = [0; 64];
    // The runtime's own `try_read` misses bytes that it has not yet been told of.
    let socket = from.get_ref().as_ref().as_raw_fd();
    let flags = MsgFlags::MSG_PEEK | MsgFlags::MSG_DONTWAIT;
    let length = recv(socket, &mut waiting, flags).unwrap_or(0);
    !from.buffer().iter().chain(&waiting[..length]).all(u8::is_ascii_whitespace)
}

fn nameless_file(scratch: &Scratch) -> io::Result<std::fs::File> {
    const NAME: &str = ".output";
    let file = scratch.create(NAME)?;
    scratch.remove(NAME).map(|()| file)
}

/// The kernel reports a reset if the other end was closed with bytes still waiting in it.
fn closed(error: io::Error) -> Fault {
    Fault::Closed { unread: error.kind() == ErrorKind::ConnectionReset }
}
