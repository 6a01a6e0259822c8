//! When a group of inputs is complete, and what it becomes.

mod contract;
mod cover;
mod finish;
mod guarded;
mod input;
mod matching;
mod ordered;
mod proposed;
mod push0;
mod registry;
mod sequential;
#[cfg(test)]
mod tests;
mod tree;
mod waiting;

pub use self::contract::{Outcome, Strategy};
pub use self::finish::Finish;
pub(crate) use self::finish::{Emission, Then};
pub(crate) use self::input::Visits;
pub use self::input::{Group, Input};
pub use self::push0::Push0Match;
pub use self::registry::Strategies;
pub use self::waiting::Waiting;
