//! Durations, sizes and names.

use std::time::Duration;

use proofmill_pipeline::file::{
    check_name, check_queue_name, format_size, parse_duration, parse_size,
};

#[test]
fn a_duration_needs_units_in_falling_order() {
    let valid = [
        ("500ms", 500),
        ("1.5s", 1500),
        ("1h30m", 5_400_000),
        ("1m 5 s", 65_000),
        ("7d", 604_800_000),
    ];
    for (text, millis) in valid {
        assert_eq!(parse_duration(text), Ok(Duration::from_millis(millis)), "{text}");
    }
    for text in ["", "5", "s", ".s", "-1s", "40M", "1h30", "1s1h", "1s1s", "1.2.3s", "36501d"] {
        assert!(parse_duration(text).is_err(), "{text}");
    }
}

#[test]
fn sizes_are_read_exactly_and_written_briefly() {
    let valid =
        [("24GB", 24_000_000_000), ("1.5 GiB", 3 << 29), ("8.2gb", 8_200_000_000), ("0B", 0)];
    for (text, bytes) in valid {
        assert_eq!(parse_size(text), Ok(bytes), "{text}");
    }
    for text in ["", "16", "16G", "GB", "-1GB", "1GB1MB", "9999999TiB"] {
        assert!(parse_size(text).is_err(), "{text}");
    }
    let short = [
        (0, "0B"),
        (1001, "1001B"),
        (24_000_000_000, "24GB"),
        (16 << 30, "16GiB"),
        (23_028 << 20, "22.5GiB"),
    ];
    for (bytes, text) in short {
        assert_eq!(format_size(bytes), text);
    }
}

#[test]
fn names_are_safe_in_subjects_and_paths() {
    assert_eq!(check_name(&"a".repeat(64)), Ok(()));
    assert_eq!(check_queue_name("l2.Proofs_in-1"), Ok(()));
    assert!(check_name("a.b").is_err());
    for name in ["", "_", "a b", "a*", ">", "a/b", ".a", "a.", "..", "é", &"a".repeat(65)] {
        assert!(check_name(name).is_err() && check_queue_name(name).is_err(), "{name}");
    }
}
