//! Faults between tables, and the drawing.

use crate::{check, parse};

/// A pipeline from lines such as `a b -> c`, each a stage, with any note for `check` after it.
fn stages(lines: &[&str]) -> String {
    let mut file = "name = 'p'\n".to_owned();
    for (index, line) in lines.iter().enumerate() {
        let (inputs, rest) = line.split_once(" -> ").expect("an arrow");
        let (output, note) = rest.split_once(' ').unwrap_or((rest, ""));
        let inputs: Vec<_> = inputs.split(' ').collect();
        file += &format!(
            "stage.s{index} = {{ input = {inputs:?}, output = {output:?}, composer = 'x' }} {note}\n"
        );
    }
    file
}

#[test]
fn a_typo_that_leaves_a_queue_unwritten_is_an_error() {
    for (written, read) in [
        ("chunks", "chunk"),
        ("chunks", "chnuks"),
        ("chunks", "chunkz"),
        ("chunks", "Chunks"),
        ("batch", "batches"),
        ("mid", "midd"),
        ("chunk_proofs", "chunk-proofs"),
        ("chunk_proofs", "chunkProofs"),
        ("chunk_proofs", "chunk_profs"),
        ("l2_proofs", "l2_proovs"),
    ] {
        let reader = format!("{read} -> final #! did you mean `{written}`?");
        check(&stages(&[&format!("blocks -> {written}"), &reader]));
    }
    check(&stages(&["in -> left", "in -> right", "left rihgt -> out #! did you mean `right`?"]));
    check(&stages(&["in -> chunks", "chunks -> a", "chunk -> b #! did you mean `chunks`?"]));
}

#[test]
fn deliberate_names_raise_nothing() {
    for (one, other) in [
        ("proofs_a", "proofs_b"),
        ("proofsA", "proofsB"),
        ("proofs", "proofs_b"),
        ("q1", "q2"),
        ("stage", "stage2"),
        ("block", "blocks_out"),
        ("chunk_proofs", "block_proofs"),
        ("cpu_proofs", "gpu_proofs"),
        ("starks", "snarks"),
        ("verified", "unverified"),
        ("encoded", "decoded"),
        ("a", "b"),
    ] {
        check(&stages(&[&format!("start -> {one}"), &format!("{other} -> end")]));
    }
    check(&stages(&["block -> middle", "middle -> blocks"]));
    check(&stages(&["proof -> proofs", "proofs -> Proofs"]));
}

#[test]
fn doubtful_names_are_warnings() {
    check(&stages(&["in -> last", "fast -> out #? did you mean `last`?"]));
    check(&stages(&["in -> proved", "proven -> out #? did you mean `proved`?"]));
    check(&stages(&["in -> proofs", "proofs proof -> out #? did you mean `proofs`?"]));
    check(&stages(&["blocks -> a", "block -> b #? two separate entry queues"]));
    check(&stages(&["a -> proofs", "b -> profs #? which nothing reads", "proofs -> out"]));
}

#[test]
fn a_declared_entry_queue_is_taken_as_meant() {
    let file = stages(&["in -> chunks", "chunk -> out"]);
    check(&format!("entry_queues = ['chunk']\n{file}"));
    check(&format!("entry_queues = ['chunk', 'out'] #! `out` is not an entry queue\n{file}"));
}

#[test]
fn each_cycle_is_named_once() {
    check(&stages(&[
        "in c -> a",
        "a -> b",
        "b -> c #! c -> stage s0 -> a -> stage s1 -> b -> stage s2 -> c;",
        "b -> d",
        "d e -> e #! e -> stage s4 -> e;",
    ]));
}

#[test]
fn names_are_unique_among_stages_and_collectors() {
    let collector =
        "[collector.s0] #! stage s0 on line 2\ninput = 'b'\noutput = 'c'\nstrategy = 'match'";
    check(&(stages(&["a -> b"]) + collector));
}

#[test]
fn a_later_collector_cannot_split_a_group_of_blocks() {
    for lines in [
        "strategy = 'sequential'\ncount = 8\nfirst_block = 5",
        "strategy = 'sequential'\ncount = 6 #! a multiple of 4",
        "strategy = 'ordered'\nfirst_block = 2 #! set `first_block = 1`",
    ] {
        check(&format!(
            "{}[collector.four]\ninput = 'a'\noutput = 'b'\nstrategy = 'sequential'\ncount = 4\nfirst_block = 1\n\
             [collector.later]\ninput = 'c'\noutput = 'd'\n{lines}",
            stages(&["b -> c"])
        ));
    }
}

#[test]
fn the_number_of_stages_is_limited() {
    let mut lines: Vec<_> = (0..500).map(|at| format!("q{at} -> q{}", at + 1)).collect();
    let file = |lines: &[String]| stages(&lines.iter().map(String::as_str).collect::<Vec<_>>());
    assert_eq!(parse(file(&lines)).unwrap().0.graph().lines().count(), 501);
    lines.push("a -> b #! more than 500".to_owned());
    check(&file(&lines));
}

#[test]
fn branches_and_joins_are_drawn() {
    let file =
        stages(&["in -> a", "a -> b", "a -> c", "c -> log", "b c -> d", "late -> d", "d -> out"]);
    let (pipeline, _) = parse(file).unwrap();
    assert_eq!(pipeline.entry_queues(), ["in", "late"]);
    assert_eq!(pipeline.result_queues(), ["log", "out"]);
    assert_eq!(
        pipeline.graph(),
        "\
in (entry)
└─▶ stage s0 [composer x] ─▶ a
    ├─▶ stage s1 [composer x] ─▶ b
    │   └─▶ stage s4 (joins below)
    └─▶ stage s2 [composer x] ─▶ c
        ├─▶ stage s3 [composer x] ─▶ log (result)
        └─▶ stage s4 [composer x, reads b + c] ─▶ d (joins below)
late (entry)
└─▶ stage s5 [composer x] ─▶ d
    └─▶ stage s6 [composer x] ─▶ out (result)
"
    );
}
