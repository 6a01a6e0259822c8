use super::check;

const PAIRS: &str = "strategy = 'sequential'; input = 'a'; count = 2";
const ORDERED: &str = "strategy = 'ordered'; input = 'a'";

#[test]
fn runs_start_at_multiples_of_the_count_or_at_the_first_block() {
    let wait = "wait for block 0 on `a`, to complete the group of blocks 0-1";
    check(PAIRS, "a3, a1, a2", &["blocks 2-3: [a2 a3]", wait]);
    let expected = ["skip a0: it is before the first block, 1", "blocks 1-2: [a1 a2]"];
    check(&format!("{PAIRS}; first_block = 1"), "a0, a2, a1", &expected);
}

#[test]
fn a_run_needs_all_of_each_block() {
    let wait = "wait for the rest of block 3 on `a`, to complete the group of blocks 2-3";
    check(PAIRS, "a2, a3:1/2", &[wait]);
    check(PAIRS, "a3:1/2, a2 empty, a3:0/2", &["blocks 2-3: [a3:0/2 a3:1/2]"]);
    let keys = "strategy = 'sequential'; input = ['b', 'a']; count = 2";
    check(keys, "a2, a3, b3, b2", &["blocks 2-3: [b2 b3 a2 a3]"]);
}

#[test]
fn a_run_takes_ranges_that_fit_it() {
    let keys = "strategy = 'sequential'; input = 'a'; count = 4";
    check(keys, "a6-7, a4-5", &["blocks 4-7: [a4-5 a6-7]"]);
    let reason = "skip a3-4: it covers blocks 3-4, and so reaches out of the group of blocks 0-3";
    check(keys, "a3-4", &[reason]);
}

#[test]
fn a_partial_run_leaves_no_gap_in_the_chain() {
    let expected = ["blocks 2-3: [a3], partial", "late a2"];
    check(&format!("{PAIRS}; timeout = '5s'"), "a3, +5s, a2", &expected);
}

#[test]
fn nothing_passes_a_gap() {
    check(ORDERED, "a4, a2, a1", &["block 1: a1", "block 2: a2", "wait for block 3 on `a`"]);
    check(ORDERED, "a5, a2-4, a1 empty", &["block 1: nothing", "blocks 2-4: a2-4", "block 5: a5"]);
}

#[test]
fn a_fan_out_passes_whole_and_in_order() {
    check(ORDERED, "a2, a1:1/2", &["wait for the rest of block 1 on `a`"]);
    let expected = ["part of block 1: a1:0/2", "part of block 1: a1:1/2", "block 2: a2"];
    check(ORDERED, "a2, a1:1/2, a1:0/2", &expected);
}

#[test]
fn no_block_passes_twice() {
    let reason = "it is a repeat, or is before the first block: the next to be released is 3";
    check(ORDERED, "a1-2, a2 again", &["blocks 1-2: a1-2", &format!("skip a2: {reason}")]);
    check(ORDERED, "a2-3, a1-2", &["blocks 1-2: a1-2", &format!("skip a2-3: {reason}")]);
}
