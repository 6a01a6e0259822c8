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

mod cgroup;
mod cleaner;
mod compat;
mod config;
mod detect;
mod devices;
mod doctor;
mod error;
mod exit;
mod helper;
mod homes;
mod host;
mod host_state;
mod lock;
mod logs;
mod malloc;
mod network;
mod output;
mod parts;
mod plan;
mod process;
mod protection;
mod remove;
mod sandbox;
mod scratch;
mod setup;
mod skeleton;
mod take_over;
mod view;
mod work_dir;
pub mod worker;

pub use compat::*;
pub use config::{Command, HostConfig, Limits, Memlock, Mode, Spec};
pub use doctor::Finding;
pub use error::Error;
pub use exit::{Exit, ExitReport, Stuck, Usage};
pub use host::Host;
pub use malloc::share_heap_if_limited;
pub use process::{OutputTap, Process};
pub use protection::{Gap, Protection};
pub use sandbox::Sandbox;
pub use scratch::Scratch;
