//! `match`: what makes a group, and what becomes of the inputs that are in none.

use crate::rig::{brief, left_out, open, project, run, sorted, stage, start, until_printed};
use crate::support::{Ran, Server, until};

const GATHER: &str = "[collector.gather]; output = 'sets'; strategy = 'match'";

#[test]
fn nested_and_empty_fan_outs_are_gathered_in_fan_out_order() {
    let project = project(&[
        &stage("parts", "blocks", "halves"),
        &stage("parts", "halves", "leaves"),
        &stage("copy", "leaves", "proofs"),
        GATHER,
        "input = 'proofs'",
    ]);
    let input = r#"
        {"block":1,"parts":[[9,8,7],[],[6],[5,4,3,2,1,0,-1,-2,-3,-4,-5]]}
        {"block":2,"parts":[]}
        {"block":3,"parts":[[],[]]}
        {"block":4,"parts":[[1,1]]}"#;
    assert_eq!(
        sorted(&run(&project, input).success().json_lines()),
        ["1 [9,8,7,6,5,4,3,2,1,0,-1,-2,-3,-4,-5]", "2 []", "3 []", "4 [1,1]"]
    );
}

#[test]
fn an_array_is_by_queue_and_position_whatever_came_first() {
    let project = project(&[
        &stage("parts", "blocks", "chunks"),
        &stage("gated", "chunks", "proofs"),
        &stage("copy", "proofs", "seen"),
        &stage("number", "blocks", "headers"),
        GATHER,
        "input = ['proofs', 'headers']",
    ]);
    project.script("number", "echo $PROOFMILL_BLOCK > $out");
    let running = start(&project, r#"{"block":7,"parts":["slow","b","c"]}"#);
    until_printed(&running, 2);
    open(&project);
    let mut results = Ran::from(running).success().json_lines();
    results.retain(|result| result["queue"] == "sets");
    assert_eq!(brief(&results), ["7 [slow,b,c,7]"]);
}

#[test]
fn a_fixed_count_groups_by_a_nested_field_in_any_spelling() {
    let project = project(&[GATHER, "input = 'in'; count = 2; group_by = 'of.batch'"]);
    let input = r#"
        {"block":3,"of":{"batch":"0x10"}} {"block":2,"of":{"batch":"x"}}
        {"block":1,"of":{"batch":16}} {"block":4,"of":{"batch":"x"}}"#;
    assert_eq!(
        sorted(&run(&project, input).success().json_lines()),
        [
            "1-3 [{block:1,of:{batch:16}},{block:3,of:{batch:0x10}}]",
            "2-4 [{block:2,of:{batch:x}},{block:4,of:{batch:x}}]"
        ]
    );
}

#[test]
fn the_groups_of_one_fan_out_pass_through_ordered_together() {
    let project = project(&[
        &stage("parts", "blocks", "chunks"),
        GATHER,
        "input = 'chunks'; group_by = 'g'",
        "[collector.chain]; input = 'sets'; output = 'final'; strategy = 'ordered'",
    ]);
    let input =
        r#"{"block":1,"parts":[{"g":"z"},{"g":"a"},{"g":"z"}]} {"block":2,"parts":[{"g":"z"}]}"#;
    assert_eq!(
        brief(&run(&project, input).success().json_lines()),
        ["1 [{g:z},{g:z}]", "1 [{g:a}]", "2 [{g:z}]"]
    );
}

#[test]
fn a_proposal_gives_each_block_its_count() {
    let project = project(&[
        &stage("parts", "blocks", "chunks"),
        &stage("plan", "blocks", "plans"),
        GATHER,
        "input = ['plans', 'chunks']; proposal = 'plans'; count_field = 'n'",
    ]);
    project.script("plan", r#"echo "{\"n\":$PROOFMILL_BLOCK}" > $out"#);
    let input = r#"{"block":0,"parts":[]} {"block":1,"parts":[5,5]} {"block":3,"parts":[4,5,6]}"#;
    let ran = run(&project, input).success();
    assert_eq!(sorted(&ran.json_lines()), ["0 [{n:0}]", "1 [{n:1},5]", "3 [{n:3},4,5,6]"]);
    assert_eq!(ran.stderr.matches("after its group had closed").count(), 1, "{}", ran.stderr);
}

#[test]
fn a_run_says_what_an_incomplete_group_lacks() {
    let project =
        project(&[&stage("parts", "blocks", "chunks"), GATHER, "input = 'chunks'; count = 3"]);
    let ran = run(&project, r#"{"block":1,"parts":[1,2]} {"block":2,"parts":[1,2,3]}"#);
    let ran = ran.failure(1, "block 1 at `gather` waits for 1 more input");
    assert_eq!(brief(&ran.json_lines()), ["2 [1,2,3]"]);
}

#[test]
fn a_prover_that_names_another_block_leaves_a_dead_input() {
    let keys = "input = 'chunks'; count = 2; group_by = 'block_num'";
    let project = project(&[&stage("parts", "blocks", "chunks"), GATHER, keys]);
    let ran = run(&project, r#"{"block":7,"parts":[{"block_num":8},{"block_num":7},{}]}"#);
    let ran = ran.failure(1, "its `block_num` is 8, but it belongs to block 7");
    assert_eq!(brief(&ran.json_lines()), ["7 [{block_num:7},{}]"]);
}

#[test]
fn contradicting_and_late_inputs_are_each_listed_once() {
    let server = Server::new();
    let keys = "input = 'in'; count = 2; group_by = 'g'; same_block = true";
    let project = project(&[GATHER, keys]).on(server.url());
    let _collectors = [project.daemon("collector"), project.daemon("collector")];
    let submit = |task| project.run_on("submit", task).success();
    submit(r#"{"block":7,"g":"x","n":1}"#);
    submit(r#"{"block":8,"g":"x"}"#);
    assert_eq!(left_out(&project, "", 1), ["its group belongs to block 7"]);
    submit(r#"{"block":7,"g":"x","n":1.5}"#);
    assert_eq!(sorted(&project.results(1)).concat().matches("block:7").count(), 2);

    submit(r#"{"block":7,"g":"x","n":3}"#);
    assert_eq!(
        left_out(&project, "--all", 2),
        ["it came after its group at `gather` had closed", "its group belongs to block 7"]
    );
    assert_eq!(left_out(&project, "", 1).len(), 1, "a late input is no fault");
    assert_eq!(project.run("results").success().json_lines().len(), 1);
}

#[test]
fn work_that_is_submitted_again_closes_a_barrier_of_its_own() {
    let server = Server::new();
    let project =
        project(&[&stage("parts", "blocks", "chunks"), GATHER, "input = 'chunks'; count = 2"])
            .on(server.url());
    let _fleet = [project.daemon("agent --name a"), project.daemon("collector")];
    for words in ["submit", "submit", "submit --again", "submit --again"] {
        project.run_on(words, r#"{"block":7,"parts":[1,2]}"#).success();
    }
    project.results(3);
    until("all work to end", || project.run("explain").stdout.contains("nothing is waiting"));
    assert_eq!(brief(&project.run("results").success().json_lines()), ["7 [1,2]"; 3]);
}
