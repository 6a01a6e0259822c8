//! The pipeline file: what it describes, and every way it can be wrong.

mod check;
mod class;
mod draw;
mod fault;
mod model;
mod name;
mod read;
mod reader;
mod rules;
mod strategy;
mod units;

pub use crate::size::format_size;
pub use class::{Class, Classes, Compute};
pub use fault::{Fault, Faults, Problem, Severity};
pub use model::{CudaDevices, Delivery, Memlock, Pipeline, Program, Redundancy, Stage};
pub use name::{check_name, check_queue_name};
pub use read::parse_classes;
pub use rules::Rules;
pub use strategy::{Collector, Count, Merge, Quiet, Strategy};
pub use units::{format_duration, parse_duration, parse_size};

/// How many bytes a pipeline file, or a file of classes, may have.
pub const MAX_FILE_SIZE: u64 = 2 << 20;
