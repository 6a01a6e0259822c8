//! Tests that need root.

use std::io::Write;
use std::{env, fs};

/// Whether a test that needs root can run. If not it says so, and in CI fails.
pub fn has_root() -> bool {
    let root = fs::read_to_string("/proc/self/status").unwrap().contains("\nUid:\t0\t0\t");
    if !root {
        assert!(
            env::var("CI").as_deref() != Ok("true"),
            "this test needs root, and CI may not skip"
        );
        // Unlike `eprintln!`, this is not captured.
        let test = std::thread::current().name().unwrap().to_owned();
        std::io::stderr().write_all(format!("SKIPPED, needs root: {test}\n").as_bytes()).unwrap();
    }
    root
}
