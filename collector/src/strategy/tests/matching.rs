use super::check;

const ONE: &str = "strategy = 'match'; input = 'a'";
const TWO: &str = "strategy = 'match'; input = ['a', 'b']";
const PROPOSED: &str = "strategy = 'match'; input = ['p', 'a']; proposal = 'p'";

#[test]
fn a_fan_out_is_complete_with_its_last_leaf() {
    check(ONE, "a7:2/3, a7:0/3", &["wait for the rest of its fan-out on `a`, of which 2 came"]);
    check(ONE, "a7:2/3, a7:0/3, a7:1/3", &["block 7: [a7:0/3 a7:1/3 a7:2/3]"]);
    check(ONE, "a7:1/2, a7:0/2:1/2, a7:0/2:0/2", &["block 7: [a7:0/2:0/2 a7:0/2:1/2 a7:1/2]"]);
    check(TWO, "b7, a7:1/2, a7:0/2", &["block 7: [a7:0/2 a7:1/2 b7]"]);
}

#[test]
fn two_tasks_of_one_block_do_not_complete_each_others_fan_out() {
    let wait = "wait for the rest of its fan-out on `a`, of which 1 came";
    check(ONE, "a7:0/2, a7:1/2 other", &[wait, wait]);
}

#[test]
fn empty_fan_outs_hold_nothing_up() {
    check(ONE, "a7 empty", &["block 7: []"]);
    check(ONE, "a7:0/2 empty, a7:1/2", &["block 7: [a7:1/2]"]);
    check(&format!("{ONE}; count = 2"), "a7 empty", &["block 7: nothing"]);
    check(&format!("{TWO}; count = 2"), "a7 empty, b7 empty", &["block 7: nothing"]);
}

#[test]
fn an_empty_branch_is_neither_counted_nor_a_second_output() {
    for keys in ["count = 2", "count = 2; group_by = 'block'"] {
        let steps = "a7:0/2 empty, a7:1/2:0/2, a7:1/2:1/2";
        check(&format!("{ONE}; {keys}"), steps, &["block 7: [a7:1/2:0/2 a7:1/2:1/2]"]);
    }
}

#[test]
fn a_count_takes_the_first_to_come_and_the_rest_are_late() {
    let keys = format!("{ONE}; count = 2");
    check(&keys, "a7:2/3, a7:0/3, a7:1/3", &["block 7: [a7:0/3 a7:2/3]", "late a7:1/3"]);
    check(&keys, "a7, a8", &["wait for 1 more input", "wait for 1 more input"]);
}

#[test]
fn work_that_is_submitted_again_has_groups_of_its_own() {
    check(&format!("{ONE}; count = 1"), "a7, a7 again", &["block 7: [a7]", "block 7: [a7]"]);
}

#[test]
fn one_queue_cannot_make_up_for_another() {
    let keys = format!("{TWO}; count = {{ a = 1, b = 2 }}");
    check(&keys, "b7:0/3, b7:1/3, b7:2/3", &["wait for 1 more input on `a`"]);
    check(&keys, "b7:2/3, b7:1/3, b7:0/3, a7", &["block 7: [a7 b7:1/3 b7:2/3]", "late b7:0/3"]);
}

#[test]
fn a_field_groups_across_blocks_by_queue_and_then_block() {
    let keys = format!("{TWO}; count = 3; group_by = 'g'");
    let expected = ["blocks 1-3: [a2 a3 b1]", "wait for 2 more inputs for the group y"];
    check(&keys, "a3 g=x, a4 g=y, b1 g=x, a2 g=x", &expected);
    check(&keys, "a3", &["skip a3: it has no field `g` to group by"]);
}

#[test]
fn groups_within_a_block_are_parts_of_it() {
    let steps = "a7:3/4 g=y, a7:0/4 g=x, a7:2/4 g=x, a7:1/4 g=y";
    let expected = ["part of block 7: [a7:0/4 a7:2/4]", "part of block 7: [a7:1/4 a7:3/4]"];
    check(&format!("{ONE}; group_by = 'g'"), steps, &expected);
    check(&format!("{ONE}; group_by = 'g'; count = 2"), steps, &expected);
}

#[test]
fn a_block_that_contradicts_its_group_is_dead() {
    let keys = format!("{ONE}; count = 2; group_by = 'g'; same_block = true");
    let expected = ["skip a8: its group belongs to block 7", "block 7: [a7:0/2 a7:1/2]"];
    check(&keys, "a7:0/2 g=x, a8 g=x, a7:1/2 g=x", &expected);
    check(
        &format!("{ONE}; count = 2; group_by = 'block'"),
        "a7:0/3 block=7, a7:1/3 block=8, a7:2/3",
        &["skip a7:1/3: its `block` is 8, but it belongs to block 7", "block 7: [a7:0/3 a7:2/3]"],
    );
    check(
        &format!("{PROPOSED}; group_by = 'g'"),
        "p1-2 g=x, a3 g=x",
        &[
            "skip a3: its group's proposal is for blocks 1-2",
            "wait for block 1 on `a` for the group x",
        ],
    );
}

#[test]
fn each_input_restarts_the_timeout() {
    let keys = format!("{ONE}; count = 3; timeout = '5s'");
    check(&keys, "a7:0/3, +4s, a7:1/3, +4s", &["wait 1s for 1 more input"]);
    check(&keys, "a7:0/3, +5s, a7:1/3", &["block 7: [a7:0/3], partial", "late a7:1/3"]);
    let expected = ["skip a7:0/3: its group was given up after 5s of waiting for 2 more inputs"];
    check(&format!("{keys}; on_timeout = 'give_up'"), "a7:0/3, +5s", &expected);
}

#[test]
fn a_partial_group_that_is_its_blocks_only_one_stands_for_the_block() {
    let keys = format!("{ONE}; count = 2; group_by = 'g'; timeout = '5s'");
    check(&keys, "a7:0/2 g=x, +5s", &["block 7: [a7:0/2], partial"]);
    check(&keys, "a7:0/4 g=x, +5s", &["part of block 7: [a7:0/4], partial"]);
}

#[test]
fn a_proposal_gives_the_count() {
    let keys = format!("{PROPOSED}; count_field = 'n'");
    check(&keys, "a7:0/3", &["wait for a proposal on `p`"]);
    check(&keys, "a7:1/3, p7 n=2, a7:0/3, a7:2/3", &["block 7: [p7 a7:0/3 a7:1/3]", "late a7:2/3"]);
    check(&keys, "a7 empty, p7 n=0", &["block 7: [p7]"]);
    check(&keys, "p7 n=-1", &["skip p7: the proposal's `n` is missing, or is not a count"]);
    let expected = ["blocks 1-2: [p1 a1 a2]"];
    check(&format!("{keys}; group_by = 'g'"), "a2 g=x, a1 g=x, p1 g=x n=2", &expected);
}

#[test]
fn a_proposal_of_a_range_waits_for_its_own_blocks_alone() {
    check(
        PROPOSED,
        "p1-3, p4-5, a3, a5, a4:0/2, a4:1/2",
        &[
            "blocks 4-5: [p4-5 a4:0/2 a4:1/2 a5]",
            "wait for block 1 on `a`, for the proposal of blocks 1-3",
        ],
    );
    let expected = ["blocks 1-3: [p1-3 a1-2 a3]", "wait for a proposal on `p`"];
    check(PROPOSED, "a3, a1-2, a4, p1-3", &expected);
}

#[test]
fn an_input_that_missed_its_range_is_dead_but_an_early_one_waits() {
    check(
        &format!("{PROPOSED}; timeout = '5s'"),
        "p1-2, a1, a3, +5s, a2, +5s",
        &[
            "blocks 1-2: [p1-2 a1], partial",
            "skip a2: it is late: the proposals have moved past its block",
            "wait for a proposal on `p`",
        ],
    );
}
