//! Runs a process under limits, on given devices.
//!
//! An agent opens one [`Host`]. It asks the host for a [`Sandbox`] for each process, puts input
//! files in its [`Scratch`] folder, starts the [`Process`], and reads what that left.
//!
//! ```
//! use proofmill_sandbox::{Command, Exit, Host, HostConfig, Mode, Spec};
//! # #[tokio::main]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let folder = tempfile::tempdir()?;
//! let host = Host::open(HostConfig::new(Mode::Auto, "agent-1", folder.path())).await?;
//! let sandbox = host.sandbox(&Spec::default()).await?;
//! let args = vec!["-c".into(), "echo 42 > answer".into()];
//! let process = sandbox.spawn(Command { args, ..Command::new("/bin/sh") }).await?;
//! assert_eq!(process.wait().await?.exit, Exit::Code(0));
//! assert_eq!(std::io::read_to_string(sandbox.scratch().open("answer")?)?, "42\n");
//! host.close().await?;
//! # Ok(())
//! # }
//! ```
//!
//! A host starts the current executable once more, as a small helper that forks the sandboxes.
//! The helper takes over before `main`, so a program that links this crate need do nothing for it.

#![allow(unsafe_code, reason = "the system calls that a sandbox needs live in this crate")]

mod cell;
mod cgroup;
mod config;
mod devices;
mod doctor;
mod error;
mod helper;
mod homes;
mod host;
mod logs;
mod malloc;
mod output;
mod plan;
mod process;
mod protection;
mod sandbox;
mod scratch;
mod site;
mod survey;
mod view;
mod work_dir;
pub mod worker;

pub use config::{Command, HostConfig, Limits, Memlock, Mode, Spec};
pub use doctor::Finding;
pub use error::Error;
pub use host::Host;
pub use malloc::share_heap_if_limited;
pub use process::{Exit, Outcome, Process, Stuck, Tap, Usage};
pub use protection::{Gap, Protection};
pub use sandbox::Sandbox;
pub use scratch::Scratch;

/// Locks a mutex whose value is whole between any two statements, so that poison means nothing.
fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
