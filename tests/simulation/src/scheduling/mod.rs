//! The scheduler in a fleet of many hosts, with GPUs, bad workers and bad tasks.
//!
//! The checks have their own account of what fits where, and share no code with the scheduler.

mod blame;
mod facts;
mod hosts;
mod limits;
mod observer;
mod order;
mod pairs;
mod plan;
mod run;
mod runner;
mod seeds;
mod site;
mod storm;
