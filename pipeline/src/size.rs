//! Sizes as people write them.

/// In bytes, largest first.
pub(crate) const SIZE_UNITS: [(&str, u64); 9] = [
    ("TiB", 1 << 40),
    ("TB", 1_000_000_000_000),
    ("GiB", 1 << 30),
    ("GB", 1_000_000_000),
    ("MiB", 1 << 20),
    ("MB", 1_000_000),
    ("KiB", 1 << 10),
    ("kB", 1000),
    ("B", 1),
];

/// A short size: exact if that takes at most three digits, as `24GB` does, or else like `22.5GiB`.
pub fn format_size(bytes: u64) -> String {
    let mut units = SIZE_UNITS.iter().filter(|(_, scale)| bytes >= *scale);
    let exact = |(_, scale): &&(&str, u64)| bytes.is_multiple_of(*scale) && bytes / scale < 1000;
    if let Some((unit, scale)) = units.clone().find(exact) {
        return format!("{}{unit}", bytes / scale);
    }
    match units.find(|(unit, _)| unit.ends_with("iB")) {
        Some((unit, scale)) => format!("{:.1}{unit}", bytes as f64 / *scale as f64),
        None => format!("{bytes}B"),
    }
}
