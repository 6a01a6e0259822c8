//! Becoming a helper or a probe, in place of running `main`.

use crate::doctor;
use crate::helper::{self, LAUNCHER_VARIABLE, finish};

/// Runs before `main`, so that any program that links this crate, a test included, can be its
/// own helper.
#[used]
#[unsafe(link_section = ".init_array")]
static TAKE_OVER: extern "C" fn() = take_over;

extern "C" fn take_over() {
    if let Ok(settings) = std::env::var(LAUNCHER_VARIABLE) {
        finish(|| helper::serve(&settings));
    }
    if let Ok(probe) = std::env::var(doctor::PROBE_VARIABLE) {
        finish(|| doctor::perform(&probe));
    }
}
