//! What the agent and its helpers tell each other, as lines of JSON.

use std::io::{self, BufRead, BufReader, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::cgroup::Place;
use crate::error::Context;
use crate::view::Rule;
use crate::{Exit, Usage};

/// The order to an init to send SIGTERM. The end of its orders is the order to kill.
pub(crate) const TERMINATE: u8 = b'T';

/// One side's ends of the connections between the agent and a sandbox.
#[derive(Debug)]
pub(crate) struct Sockets {
    /// Carries an [`InitConfig`] and orders to the init, and [`Report`]s back.
    pub(crate) control: UnixStream,
    /// Carries the result of the set-up back, then a command in, then perhaps [`NotStarted`] back.
    pub(crate) launch: UnixStream,
    pub(crate) output: OwnedFd,
    pub(crate) channel: UnixStream,
}

impl Sockets {
    /// The agent's ends, and the sandbox's.
    pub(crate) fn pair() -> io::Result<(Self, Self)> {
        let pair = || UnixStream::pair().doing("make a socket pair");
        let (control, launch, channel) = (pair()?, pair()?, pair()?);
        let (reader, writer) = io::pipe().doing("make a pipe")?;
        let ends = |control, launch, output, channel| Self { control, launch, output, channel };
        let ours = ends(control.0, launch.0, reader.into(), channel.0);
        Ok((ours, ends(control.1, launch.1, writer.into(), channel.1)))
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct InitConfig {
    pub(crate) isolation: Isolation,
    /// The agent's user and group, which a new user namespace does not know.
    pub(crate) owner: (u32, u32),
    pub(crate) mounts: Option<Mounts>,
    pub(crate) cgroups: Vec<Place>,
    pub(crate) kill_timeout: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Isolation {
    /// Whether a user namespace has to supply the right to make the other namespaces.
    pub(crate) own_user: bool,
    pub(crate) own_network: bool,
    pub(crate) reach: Reach,
    pub(crate) drop_privileges: bool,
    pub(crate) memlock: Option<u64>,
}

/// The processes that an init ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Reach {
    /// All in the PID namespace of which it is the init.
    Namespace,
    /// All its descendants, which become its children as their parents die.
    Descendants,
    /// The first process's group.
    Group,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Mounts {
    pub(crate) steps: Vec<Rule>,
    /// The folder that becomes `/tmp`.
    pub(crate) temp: PathBuf,
    /// The other folders that only this sandbox has.
    pub(crate) own: Vec<PathBuf>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum NotStarted {
    Folder(i32),
    Exec(i32),
    Other(String),
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Report {
    Stuck,
    Gone(Exit, Usage),
    /// May follow `Gone`: nothing holds the sandbox's own folders open.
    Released,
}

pub(crate) fn encode(message: &impl Serialize) -> io::Result<Vec<u8>> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    Ok(line)
}

pub(crate) fn send(mut socket: &UnixStream, message: &impl Serialize) -> io::Result<()> {
    socket.write_all(&encode(message)?)
}

/// Reads ahead, so the sender must wait for an answer before it says more.
pub(crate) fn receive<T: DeserializeOwned>(socket: &UnixStream) -> io::Result<T> {
    let mut line = Vec::new();
    if BufReader::new(socket).read_until(b'\n', &mut line)? == 0 {
        return Err(io::Error::new(io::ErrorKind::UnexpectedEof, "its process has ended"));
    }
    Ok(serde_json::from_slice(&line)?)
}

/// Tells the agent how the set-up went.
pub(crate) fn answer(launch: &UnixStream, result: Result<(), &io::Error>) -> io::Result<()> {
    send(launch, &result.map_err(ToString::to_string))
}
