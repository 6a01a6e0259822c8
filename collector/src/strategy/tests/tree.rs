use super::check;

const TREE: &str = "strategy = 'tree'; input = 'a'; merge = 'm'";
const WAIT: &str = "wait for the rest of its fan-out, to merge with";

#[test]
fn only_neighbours_merge_and_they_do_so_at_once() {
    check(TREE, "a7:0/4, a7:2/4", &[WAIT]);
    check(TREE, "a7:2/4, a7:1/4", &["merge [a7:1/4 a7:2/4]"]);
    check(TREE, "a7:0/2, a8:1/2", &[WAIT, WAIT]);
}

#[test]
fn merged_proofs_merge_again_until_one_is_left() {
    check(
        TREE,
        "a7:2/3, a7:1/3, merged, a7:0/3, merged",
        &[
            "merge [a7:1/3 a7:2/3]",
            "merge [a7:0/3 [a7:1/3 a7:2/3]]",
            "block 7: [a7:0/3 [a7:1/3 a7:2/3]]",
        ],
    );
}

#[test]
fn fewer_than_the_count_merge_only_at_the_end() {
    let keys = format!("{TREE}; count = 3");
    check(&keys, "a7:0/4, a7:1/4", &[WAIT]);
    let expected = ["merge [a7:0/4 a7:1/4 a7:2/4]", "merge [[a7:0/4 a7:1/4 a7:2/4] a7:3/4]"];
    check(&keys, "a7:0/4, a7:1/4, a7:2/4, a7:3/4, merged", &expected);
}

#[test]
fn a_lone_proof_passes_and_empty_parts_ride_along() {
    check(TREE, "a7", &["block 7: a7"]);
    check(TREE, "a7 empty", &["block 7: nothing"]);
    let expected = ["merge [a7:0/4 a7:2/4]", "block 7: [a7:0/4 a7:2/4]"];
    check(TREE, "a7:0/4, a7:1/4 empty, a7:2/4, a7:3/4 empty, merged", &expected);
}

#[test]
fn a_second_copy_of_a_part_is_dead() {
    let expected = ["skip a7:0/2: the tree already has this part of the fan-out", WAIT];
    check(TREE, "a7:0/2, a7:0/2", &expected);
}
