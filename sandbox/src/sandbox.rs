//! A sandbox that stands ready for its one process.

use std::io;
use std::path::Path;
use std::sync::Mutex;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::oneshot;

use crate::error::Context;
use crate::helper::wire::{self, NotStarted, Sockets};
use crate::lock::lock;
use crate::process::into_async;
use crate::setup::PreparedSandbox;
use crate::{Command, Error, Process, Scratch};

/// Limits, namespaces and a scratch folder, for one process and its descendants.
///
/// The scratch folder is cleared away in the background once this, its [`Process`] and every clone of
/// its [`Scratch`] are dropped, and the processes are gone.
#[derive(Debug)]
pub struct Sandbox {
    scratch: Scratch,
    /// The next spare is made once the sender is dropped.
    unused: Mutex<Option<(Sockets, oneshot::Sender<()>)>>,
}

impl Sandbox {
    pub(crate) fn new(prepared: PreparedSandbox, head_start: oneshot::Sender<()>) -> Self {
        let unused = Mutex::new(Some((prepared.sockets, head_start)));
        Self { scratch: Scratch(prepared.resources), unused }
    }

    /// The folder that only this sandbox and its owner see.
    pub fn scratch(&self) -> &Scratch {
        &self.scratch
    }

    /// The writable folder to give as `HOME`. It has the same path inside and outside.
    pub fn home(&self) -> &Path {
        &self.scratch.0.home
    }

    /// Starts the sandbox's process. A sandbox runs only one: make another to start again.
    pub async fn spawn(&self, mut command: Command) -> Result<Process, Error> {
        if !command.program.is_absolute() {
            let program = command.program.display();
            return Err(Error::Invalid(format!("the program {program} is not an absolute path")));
        }
        let cwd = command.cwd.get_or_insert_with(|| self.scratch.path().to_owned()).clone();
        let request = wire::encode(&command).doing("encode the command")?;
        let (Sockets { control, launch, output, channel }, _head_start) = lock(&self.unused)
            .take()
            .ok_or_else(|| Error::Invalid("this sandbox has already run its process".into()))?;

        // From here on, an early return drops `process`, which kills whatever has started.
        let channel = command.channel.then_some(channel);
        let process = Process::supervise(self.scratch.0.clone(), control, output, channel)?;
        let mut launch = into_async(launch)?;
        launch.write_all(&request).await.doing("send the command to the sandbox")?;
        // A successful exec closes the socket with no answer.
        let mut answer = Vec::new();
        launch.read_to_end(&mut answer).await.doing("learn whether the program started")?;
        if answer.is_empty() {
            return Ok(process);
        }
        let cause = match serde_json::from_slice(&answer).doing("read the sandbox's answer")? {
            NotStarted::Exec(errno) => io::Error::from_raw_os_error(errno),
            NotStarted::Folder(errno) => {
                let cause = io::Error::from_raw_os_error(errno);
                io::Error::other(format!("cannot enter {}: {cause}", cwd.display()))
            }
            NotStarted::Other(cause) => io::Error::other(cause),
        };
        Err(Error::Exec { program: command.program, cause })
    }
}
