//! What the whole-system tests share.

#![allow(dead_code, unused_imports, unreachable_pub, reason = "each test binary uses a part")]

mod example;
pub mod nats;
pub mod process;
pub mod project;
mod root;

pub use example::example;
pub use nats::Server;
pub use nix::sys::signal::Signal;
pub use process::{Process, eventually, until};
pub use project::{Project, Ran, block_lines, blocks};
pub use root::has_root;
