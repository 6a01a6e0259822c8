//! Dispatchers and collectors that are set up by variables alone.

use std::process::Command;

use serde_json::{Value, json};

use crate::clients::client;
use crate::node::Node;
use crate::support::{Process, Project, Ran, Server, Signal, blocks, until};

const PROVER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/bridges/prover.py");

struct Rig {
    project: Project,
    _server: Server,
}

impl Rig {
    fn new() -> Self {
        let server = Server::new();
        let project = Project::new("").on(server.url());
        project.script("copy", "cp $in $out");
        Self { project, _server: server }
    }

    /// `line` is as in a shell: variables, and then the words for `proofmill`.
    fn command(&self, line: &str) -> Command {
        let (variables, words): (Vec<_>, Vec<_>) =
            line.split_whitespace().partition(|word| word.contains('='));
        let mut command = self.project.command(&words.join(" "));
        command.env_remove("PROOFMILL_PIPELINE");
        command.envs(variables.iter().filter_map(|variable| variable.split_once('=')));
        command
    }

    fn daemon(&self, line: &str) -> Process {
        let mut process = self.project.start(&mut self.command(line));
        process.wait_for_log(" serves [");
        process
    }

    fn run(&self, line: &str, input: &str) -> Ran {
        self.project.feed(&mut self.command(line), input).into()
    }

    fn submit(&self, queue: &str, tasks: &str) {
        self.run(&format!("submit --queue {queue}"), tasks).success();
    }

    /// Waits for `count` results, and gives all that there are, by block.
    fn results(&self, queue: &str, count: usize) -> Vec<Value> {
        self.run(&format!("results --queue {queue} --count {count} --timeout 100s"), "").success();
        let mut results = self.run(&format!("results --queue {queue}"), "").success().json_lines();
        results.sort_by_key(|result| result["block"].as_u64());
        results
    }

    fn payloads(&self, queue: &str, count: usize) -> Value {
        self.results(queue, count).iter().map(|result| result["payload"].clone()).collect()
    }
}

/// Each with the queue that it writes, and how many messages two blocks make there.
fn multistep() -> [(String, &'static str, usize); 4] {
    let prover = format!("dispatcher EXECUTOR_TYPE=JsonExecutor BINARY={PROVER} L1_RPC=node");
    [
        (format!("{prover} INPUT_QUEUE=m.blocks MULTIPLE_OUTPUT=1"), "m.steps", 6),
        (format!("{prover} INPUT_QUEUE=m.steps ACK_WAIT=30"), "m.step_proofs", 6),
        (
            "collector INPUT_QUEUE=m.step_proofs STRATEGY=Match SINGLE_OUTPUT=false NUM_INPUTS=3"
                .to_owned(),
            "m.sets",
            2,
        ),
        (format!("{prover} INPUT_QUEUE=m.sets ONE_CONSUMER_PER_SUBJECT=true"), "m.proofs", 2),
    ]
    .map(|(line, output, count)| (format!("{line} OUTPUT_QUEUE={output}"), output, count))
}

fn block_proofs() -> Value {
    let proof =
        |block| json!({ "block": block, "steps": ["s0", "s1", "s2"], "rpc": "node", "bus": null });
    json!([proof(7), proof(8)])
}

#[test]
fn a_multistep_prover_runs_unchanged_fed_by_a_source() {
    let (rig, node) = (Rig::new(), Node::new(8));
    let source = format!("source --rpc {} --from 7 --payload number --queue m.blocks", node.url);
    let lines = multistep().map(|(line, ..)| line);
    let start = |line| rig.project.start(rig.command(line).env_remove("PROOFMILL_SANDBOX"));
    let fleet =
        [&source, &lines[3], &lines[1], &lines[1], &lines[0], &lines[2]].map(|line| start(line));
    assert_eq!(rig.payloads("m.proofs", 2), block_proofs());
    assert!(fleet.iter().all(|process| !process.stderr().contains("pipeline file")));
}

#[test]
fn by_default_a_prover_keeps_the_network_and_is_sandboxed_as_far_as_the_host_allows() {
    let rig = Rig::new();
    rig.project.script(
        "look",
        r#"printf '["%s","%s"]' $(readlink /proc/self/ns/net /proc/self/ns/pid) > $out"#,
    );
    let mut command = rig.command("dispatcher BINARY=./look INPUT_QUEUE=in OUTPUT_QUEUE=out");
    let dispatcher = rig.project.start(command.env_remove("PROOFMILL_SANDBOX"));
    rig.submit("in", "1");
    let seen = rig.payloads("out", 1)[0].clone();
    let ours = |kind| json!(std::fs::read_link(format!("/proc/self/ns/{kind}")).unwrap());
    assert_eq!(seen[0], ours("net"));
    if seen[1] == ours("pid") {
        assert!(dispatcher.stderr().contains("without these protections"));
        eprintln!("this host gives provers no namespaces");
    }
}

#[test]
fn each_reader_may_start_after_its_producer_has_finished_and_gone() {
    let rig = Rig::new();
    rig.run("submit --queue m.blocks", "7 8").failure(0, "nothing reads `m.blocks` yet");
    for (line, output, count) in multistep() {
        let _process = rig.daemon(&line);
        assert_eq!(rig.results(output, count).len(), count);
    }
    assert_eq!(rig.payloads("m.proofs", 2), block_proofs());
    assert_eq!(rig.run("results", "").success().json_lines().len(), 2);
}

#[test]
fn one_name_shares_the_work_and_another_gets_it_all_even_late() {
    let rig = Rig::new();
    // Neither of the two that share can finish before the other has begun.
    rig.project.script(
        "prove",
        r#"touch shared/$PROOFMILL_AGENT; until [ $(ls shared | wc -l) -ge 2 ]; do sleep 0.02; done
           echo "\"$CONSUMER_NAME\"" > $out"#,
    );
    let line = "dispatcher BINARY=./prove INPUT_QUEUE=blocks OUTPUT_QUEUE=proofs CONSUMER_NAME";
    let _shared = [(); 2].map(|()| rig.daemon(&format!("{line}=sp1")));
    client(&rig.project, &["publish", "proofmill.push0.in.blocks", "1", "2", "3"]);
    assert_eq!(rig.payloads("proofs", 3), json!(["sp1", "sp1", "sp1"]));

    let late = rig.daemon(&format!("{line}=zisk"));
    rig.results("proofs", 6);
    drop(late);
    let _again = rig.daemon(&format!("{line}=zisk"));
    rig.run("submit", "3 4").failure(0, "skipped 1 duplicate");
    assert_eq!(blocks(&rig.results("proofs", 8)), [1, 1, 2, 2, 3, 3, 4, 4]);
    assert_eq!(client(&rig.project, &["read", "proofmill.push0.out.proofs", "8"]).len(), 8);
}

#[test]
fn match_counts_over_all_its_queues_by_group_id_or_else_by_block() {
    let rig = Rig::new();
    let _collector = rig.daemon(
        "collector STRATEGY=Match NUM_INPUTS=2 INPUT_QUEUE=a.proofs,a.blocks OUTPUT_QUEUE=out",
    );
    let [one, two, three] = [(1, "1"), (2, "x"), (3, "x")]
        .map(|(block, group)| json!({ "block": block, "group_id": group }));
    rig.submit("a.blocks", "1");
    let waits = rig.run("explain", "").success().stdout;
    assert!(waits.contains("block 1") && waits.contains("1 of 2 came"), "{waits}");
    rig.submit("a.proofs", &format!("{one} {two} {three}"));
    assert_eq!(rig.payloads("out", 2), json!([[one, 1], [two, three]]));
}

#[test]
fn a_quiet_group_goes_on_partial_and_an_input_without_its_field_is_dead() {
    let rig = Rig::new();
    let _collector = rig.daemon(
        "collector STRATEGY=Match NUM_INPUTS=2 GROUPING_FIELD=batch COLLECT_TIMEOUT_PERIOD_MILLIS=100 \
         INPUT_QUEUE=in OUTPUT_QUEUE=out",
    );
    rig.submit("in", r#"{"block":1,"batch":9} {"block":2}"#);
    let result = rig.results("out", 1).remove(0);
    assert_eq!(
        [&result["partial"], &result["payload"]],
        [&json!(true), &json!([{ "block": 1, "batch": 9 }])]
    );
    until("a dead input", || {
        rig.run("dead list", "").success().stdout.contains("no field `batch`")
    });
}

#[test]
fn sequential_makes_runs_and_single_output_makes_no_array() {
    let rig = Rig::new();
    let _collectors = [
        "STRATEGY=Sequential NUM_INPUTS=2 PROOFMILL_FIRST_BLOCK=1 OUTPUT_QUEUE=runs",
        "STRATEGY=Sequential NUM_INPUTS=1 SINGLE_OUTPUT=true PROOFMILL_FIRST_BLOCK=1 OUTPUT_QUEUE=ordered",
        "STRATEGY=Match NUM_INPUTS=1 SINGLE_OUTPUT=true OUTPUT_QUEUE=bare",
    ]
    .map(|line| rig.daemon(&format!("collector INPUT_QUEUE=in {line}")));
    ["4 3", "2", "1"].into_iter().for_each(|tasks| rig.submit("in", tasks));
    assert_eq!(rig.payloads("runs", 2), json!([[1, 2], [3, 4]]));
    assert_eq!(rig.payloads("bare", 4), json!([1, 2, 3, 4]));
    let ordered = rig.run("results --queue ordered --count 4", "").success().json_lines();
    assert_eq!(blocks(&ordered), [1, 2, 3, 4]);
}

#[test]
fn an_empty_fan_out_reaches_a_collector_behind_a_stage_though_both_are_late() {
    let rig = Rig::new();
    rig.project.script("split", "if [ $(cat $in) = 0 ]; then echo []; else echo [1]; fi > $out");
    let _split =
        rig.daemon("dispatcher BINARY=./split MULTIPLE_OUTPUT=true INPUT_QUEUE=a OUTPUT_QUEUE=b");
    rig.submit("a", "0 1");
    rig.results("b", 1);
    let _copy = rig.daemon("dispatcher BINARY=./copy INPUT_QUEUE=b OUTPUT_QUEUE=c");
    let _runs =
        rig.daemon("collector STRATEGY=Sequential NUM_INPUTS=2 INPUT_QUEUE=c OUTPUT_QUEUE=d");
    assert_eq!(rig.payloads("d", 1), json!([[1]]));
}

#[test]
fn a_dead_task_is_listed_and_retried_without_a_file() {
    let rig = Rig::new();
    rig.project.script("prove", "cat shared/mended > $out");
    let _dispatcher = rig.daemon("dispatcher BINARY=./prove INPUT_QUEUE=in OUTPUT_QUEUE=out");
    rig.submit("in", "5");
    until("a dead task", || rig.run("explain 5", "").success().stdout.contains("is dead"));
    let id = rig.run("dead list --json", "").success().json()[0]["id"].clone();
    rig.project.write("shared/mended", "true");
    rig.run(&format!("dead retry {}", id.as_str().unwrap()), "").success();
    assert_eq!(rig.payloads("out", 1), json!([true]));
}

#[test]
fn a_name_keeps_its_queues_until_it_is_forgotten_and_namespaces_do_not_meet() {
    let rig = Rig::new();
    let line = "dispatcher BINARY=./copy CONSUMER_NAME=p OUTPUT_QUEUE=out INPUT_QUEUE";
    let mut first = rig.daemon(&format!("{line}=a"));
    rig.run(&format!("{line}=b"), "").failure(2, "on record as a dispatcher from a to out");
    drop(rig.daemon(&format!("PROOFMILL_NAMESPACE=other {line}=b")));
    rig.run("forget p", "").failure(1, "still serves `p`");
    first.signal(Signal::SIGTERM);
    assert!(first.wait().success());

    rig.submit("a", "1");
    rig.run("forget p --drop", "").failure(0, "dropped its 1 task");
    let _second = rig.daemon(&format!("{line}=b"));
    rig.submit("b", "2");
    assert_eq!(rig.payloads("out", 1), json!([2]));
}

#[test]
fn a_bad_setting_is_named() {
    let rig = Rig::new();
    let good = "INPUT_QUEUE=a OUTPUT_QUEUE=b BINARY=./copy STRATEGY=Match NUM_INPUTS=2";
    for (line, cause) in [
        ("dispatcher BINARY=", "BINARY is not set"),
        ("dispatcher BINARY=./absent", "does not exist"),
        ("dispatcher EXECUTOR_TYPE=Wasm", "only JsonExecutor"),
        ("dispatcher INPUT_QUEUE=a,,c", "INPUT_QUEUE is \"a,,c\""),
        ("dispatcher INPUT_QUEUE=a,a", "names `a` twice"),
        ("dispatcher OUTPUT_QUEUE=a", "an input as well"),
        ("dispatcher CONSUMER_NAME=a.b", "CONSUMER_NAME is"),
        ("dispatcher MULTIPLE_OUTPUT=yes", "use true, false"),
        ("dispatcher ACK_WAIT=300000", "2 to 86400 seconds"),
        ("dispatcher METRICS_PORT=70000", "METRICS_PORT is"),
        ("dispatcher --hardware gpu-80gb", "cannot run tasks of class `gpu-80gb`"),
        ("dispatcher BINARY=absent", "not on PATH"),
        ("dispatcher --pipeline pipeline.toml", "run `proofmill agent`"),
        ("collector NUM_INPUTS=0", "1 or more"),
        ("collector STRATEGY=Block", "proofmill source"),
        ("collector --pipeline pipeline.toml", "not both"),
        ("collector INPUT_QUEUE=", "or set INPUT_QUEUE"),
        // A forgotten --pipeline must not look like success.
        ("cancel --from-block 1", "name the pipeline file"),
    ] {
        rig.run(&format!("{good} {line}"), "").failure(2, cause);
    }
}

#[test]
fn a_dispatcher_that_restarts_just_after_forget_is_on_record_again() {
    let rig = Rig::new();
    let line = "dispatcher BINARY=./copy INPUT_QUEUE=in OUTPUT_QUEUE=out CONSUMER_NAME=copy";
    drop(rig.daemon(line));
    rig.run("forget copy", "").success();
    let _dispatcher = rig.daemon(line);
    rig.run("submit", "7").success();
    assert_eq!(
        blocks(&rig.run("results --count 1 --timeout 100s", "").success().json_lines()),
        [7]
    );
}
