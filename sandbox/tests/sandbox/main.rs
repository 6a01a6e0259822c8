//! Each protection against a prover that oversteps it, and the reports of what ran.

mod devices;
mod doctor;
mod endings;
mod files;
mod isolation;
mod limits;
mod reports;
mod reuse;
mod scratch;
mod support;
mod unprivileged;
