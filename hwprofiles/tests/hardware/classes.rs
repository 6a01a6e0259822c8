//! Which cards fit which classes, and what is said when none does.

use proofmill_hwprofiles::{Gpu, Inventory, Shortfall, fits, shipped, shortfall};
use proofmill_pipeline::file::{Class, Compute, parse_classes};

use crate::nvml::*;

fn gpu(card: Card) -> Gpu {
    let compute = card.compute.split_once('.').and_then(|(major, minor)| {
        Some(Compute { major: major.parse().ok()?, minor: minor.parse().ok()? })
    });
    let memory = card.memory_mib.map(|mib| mib << 20);
    let mig_parent = card.slices.map(|_| "GPU-parent".into());
    Gpu { name: Some(card.name.into()), memory, compute, mig_parent, ..Gpu::default() }
}

/// A class from the fields of an inline table.
fn class(fields: &str) -> Class {
    let mut classes = parse_classes(format!("class.x = {{ {fields} }}").as_bytes()).expect("valid");
    classes.remove("x").expect("the class")
}

fn miss(fields: &str, tags: &[&str], cards: &[Card]) -> Option<Shortfall> {
    let tags: Vec<_> = tags.iter().map(ToString::to_string).collect();
    let gpus: Vec<_> = cards.iter().copied().map(gpu).collect();
    shortfall(&class(fields), &tags, &gpus)
}

fn sentence(fields: &str, cards: &[Card]) -> String {
    miss(fields, &["cloud"], cards).expect("a shortfall").to_string()
}

#[test]
fn a_card_meets_its_label_and_is_described_by_it() {
    let sized = |mib| Card { memory_mib: Some(mib), ..H100 };
    let small = [(RTX_3080, 10), (RTX_3060, 12), (T4, 16), (sized(19_968), 20), (sized(9_984), 10)];
    let middle = [A10G, L4, RTX_3090, RTX_4090].map(|card| (card, 24));
    let large = [(RTX_5090, 32), (A100, 40), (L40S, 48), (H100, 80), (sized(95_830), 94)];
    for (card, label) in small.into_iter().chain(middle).chain(large) {
        assert!(fits(&class(&format!("min_vram = '{label}GB'")), &gpu(card)), "{card:?}");
        let expected = format!("needs 200 GB; the largest free card has {label}");
        assert_eq!(sentence("min_vram = '200GB'", &[card]), expected);
    }
}

#[test]
fn the_shipped_classes_take_the_cards_that_they_should() {
    let shipped = shipped();
    let cards = [RTX_3060, T4, A10G, RTX_4090, RTX_5090, A100, L40S, H100, GB10];
    for (name, expected) in [
        ("gpu", "xxxxxxxxx"),
        ("gpu-8gb", "xxxxxxxx."),
        ("gpu-12gb", "xxxxxxxx."),
        ("gpu-16gb", ".xxxxxxx."),
        ("gpu-24gb", "..xxxxxx."),
        ("gpu-32gb", "....xxxx."),
        ("gpu-40gb", ".....xxx."),
        ("gpu-48gb", "......xx."),
        ("gpu-80gb", ".......x."),
        ("risc0", ".xxxxxxx."),
        ("sp1", "..xxx.xx."),
        ("zisk", "....xxxx."),
    ] {
        let marks = cards.map(|card| if fits(&shipped[name], &gpu(card)) { 'x' } else { '.' });
        assert_eq!(String::from_iter(marks), expected, "{name}");
    }
}

#[test]
fn each_kind_of_miss_has_its_sentence() {
    let cases: [(&str, &[Card], &str); 11] = [
        ("min_vram = '40GB'", &[T4, RTX_4090, GB10], "needs 40 GB; the largest free card has 24"),
        ("min_vram = '24GiB'", &[RTX_4090], "needs 25.8 GB; the largest free card has 24"),
        ("min_vram = '8GB'", &[GB10], "needs 8 GB; the free card does not report its memory"),
        ("min_compute = '8.6'", &[T4, A100], "needs compute 8.6; the newest free card has 8.0"),
        (
            "min_vram = '40GB', min_compute = '8.6'",
            &[RTX_4090, A100],
            "needs compute 8.6; the newest free card with 40 GB has 8.0",
        ),
        ("model = '*RTX*'", &[T4], "needs a card named *RTX*; the nearest free card is Tesla T4"),
        (
            "model = '*rtx ?090', min_vram = '32GB'",
            &[H100, RTX_4090],
            "needs 32 GB; the largest free card named *rtx ?090 has 24",
        ),
        ("gpus = 4", &[H100, H100, A100_MIG], "needs 4 GPUs on one host; only 2 free cards fit"),
        ("gpus = 2", &[A100_MIG; 2], "needs 2 whole GPUs; MIG slices cannot be combined"),
        ("gpus = 0, tags = ['cloud', 'spot']", &[], "needs a host with the tag spot"),
        (
            "gpus = 1, tags = ['a', 'b']",
            &[],
            "needs a GPU; the nearest host has none that it can use, and lacks the tags a, b",
        ),
    ];
    for (fields, cards, expected) in cases {
        assert_eq!(sentence(fields, cards), expected);
    }
}

#[test]
fn shortfalls_sort_nearest_first() {
    let fields = "gpus = 2, min_vram = '40GB', min_compute = '8.6', tags = ['metal']";
    assert_eq!(miss(fields, &["spot", "metal"], &[T4, H100, L40S]), None);
    let mut fleet = vec![miss(fields, &[], &[H100, H100])];
    for cards in [&[H100][..], &[A100], &[RTX_4090], &[T4], &[GB10], &[]] {
        fleet.extend([miss(fields, &["metal"], cards), miss(fields, &[], cards)]);
    }
    assert!(fleet[0].is_some() && fleet.is_sorted_by(|a, b| a < b), "{fleet:#?}");
}

#[test]
fn cpu_work_runs_anywhere_and_fits_no_gpu() {
    assert_eq!(shortfall(&Class::default(), &[], []), None);
    assert!(!fits(&Class::default(), &gpu(H100)));
}

#[test]
fn a_row_lists_only_classes_that_its_host_can_run() {
    let classes = [("metal", "gpus = 1, tags = ['metal']"), ("pair", "gpus = 2")];
    let classes = classes.map(|(name, fields)| (name.to_owned(), class(fields))).into();
    let listed = |count, tags: &[String]| {
        let inventory = Inventory { gpus: vec![gpu(T4); count], ..Inventory::default() };
        inventory.rows(&classes, tags).remove(0).classes
    };
    assert_eq!(listed(1, &["metal".into()]), ["metal"]);
    assert_eq!(listed(2, &[]), ["pair"]);
}
