//! `proofmill source`, against a local node.

use std::time::Duration;

use serde_json::Value;

use crate::node::{KEY, Node, certify, error, response};
use crate::support::{Process, Project, Ran, Server, Signal, blocks, until};

const PIPELINE: &str = r#"
name = "chain"
delivery.reorg_depth = 8

[collector.chain]
input = "blocks"
output = "final"
strategy = "ordered"
"#;

struct Rig {
    project: Project,
    node: Node,
    _server: Server,
}

impl Rig {
    fn new(head: usize) -> Self {
        Self::with(PIPELINE, head)
    }

    fn with(pipeline: &str, head: usize) -> Self {
        let server = Server::new();
        Self {
            project: Project::new(pipeline).on(server.url()),
            node: Node::new(head),
            _server: server,
        }
    }

    fn source(&self, flags: &str) -> Process {
        let words = format!("source --poll 10ms --rpc {} {flags}", self.node.url);
        self.project.start(&mut self.project.command(&words))
    }

    /// Waits for `count` results, and gives all that there are.
    fn released(&self, count: usize) -> Vec<Value> {
        self.project.results(count);
        self.project.run("results").success().json_lines()
    }

    /// The next results after the first `seen` are these blocks, as the node now has them.
    #[track_caller]
    fn expect(&self, seen: usize, numbers: impl IntoIterator<Item = usize>) {
        let block = |number| self.node.chain().block(number, true);
        let expected: Vec<_> = numbers.into_iter().map(block).collect();
        let released = self.released(seen + expected.len()).split_off(seen);
        let payloads: Vec<_> = released.iter().map(|result| result["payload"].clone()).collect();
        assert!(payloads == expected, "got {:?}", blocks(&released));
    }

    /// What is stored for the collector, and what has been rejected.
    fn waiting(&self) -> (usize, Value) {
        let count = crate::support::nats::api(
            &self.project.nats,
            "STREAM.INFO.proofmill_chain_rec",
            serde_json::json!({ "subjects_filter": "proofmill.chain.rec.input.>" }),
        )["state"]["subjects"]
            .as_object()
            .map_or(0, |subjects| subjects.len());
        (count, self.project.run("dead list --all --json").success().json())
    }
}

#[test]
fn it_follows_the_head_and_resumes_where_it_stopped() {
    let rig = Rig::new(12);
    let (mut source, _collector) = (rig.source("--from 10"), rig.project.daemon("collector"));
    rig.expect(0, 10..=12);
    rig.node.mine(13, 14, 0);
    rig.expect(3, 13..=14);
    source.signal(Signal::SIGTERM);
    assert!(source.wait().success());

    rig.node.mine(15, 16, 0);
    let _source = rig.source("--from latest");
    rig.expect(5, 15..=16);
}

#[test]
fn it_waits_for_a_first_finalized_block_and_can_keep_to_such() {
    let rig = Rig::new(30);
    let mut source = rig.source("--from finalized --follow finalized --payload number");
    let _collector = rig.project.daemon("collector");
    source.wait_for_log("does not have the block finalized");
    rig.node.chain().finalized = Some(20);
    rig.project.results(1);
    rig.node.chain().finalized = Some(22);
    rig.project.results(3);
    rig.node.wait_for_polls();
    let payloads: Vec<_> = rig.released(3).iter().map(|result| result["payload"].clone()).collect();
    assert_eq!(payloads, [20, 21, 22]);
}

#[test]
fn two_sources_killed_at_random_points_lose_and_repeat_nothing() {
    let rig = Rig::new(1000);
    for _ in 0..15 {
        let mut sources = [rig.source("--from 1"), rig.source("--from 1")];
        sources[0].wait_for_log("submitted");
        std::thread::sleep(Duration::from_micros(fastrand::u64(..8000)));
        sources.iter_mut().for_each(Process::kill);
    }
    let head = rig.waiting().0 + 5;
    rig.node.mine(head + 1, head, 0);
    rig.source("").wait_for_log(&format!("submitted block={head}"));
    assert_eq!(rig.waiting(), (head, serde_json::json!([])));
    let _collector = rig.project.daemon("collector");
    rig.expect(0, 1..=head);
}

#[test]
fn a_reorg_becomes_a_cancel_also_to_a_shorter_chain_or_while_it_is_down() {
    let rig = Rig::new(10);
    let (mut source, _collector) = (rig.source("--from 1"), rig.project.daemon("collector"));
    rig.expect(0, 1..=10);
    rig.node.mine(9, 11, 1);
    rig.expect(10, 9..=11);
    rig.node.mine(11, 11, 2);
    rig.expect(13, [11]);
    rig.node.mine(7, 8, 3);
    rig.expect(14, 7..=8);
    assert_eq!(source.stderr().matches("reorg: cancelled").count(), 3);

    source.kill();
    rig.node.mine(5, 12, 4);
    let _source = rig.source("");
    rig.expect(16, 5..=12);
}

#[test]
fn a_node_that_lags_is_no_reorg_and_an_operators_cancel_is_heeded() {
    let rig = Rig::new(5);
    let (source, _collector) = (rig.source("--from 1"), rig.project.daemon("collector"));
    rig.expect(0, 1..=5);
    rig.node.mine(3, 2, 0);
    rig.node.wait_for_polls();
    rig.node.mine(3, 6, 0);
    rig.expect(5, [6]);
    assert!(!source.stderr().contains("reorg"));

    rig.project.run("cancel --from-block 5").success();
    rig.expect(6, 5..=6);
}

#[test]
fn a_reorg_beyond_its_memory_stops_it_until_an_operator_cancels() {
    let rig = Rig::new(14);
    let (source, _collector) = (rig.source("--from 1"), rig.project.daemon("collector"));
    rig.expect(0, 1..=14);
    rig.node.mine(3, 15, 1);
    Ran::from(source).failure(1, "changed at or before block 6");
    rig.project.run("cancel --from-block 3").success();
    let _source = rig.source("");
    rig.expect(14, 3..=15);
}

#[test]
fn a_full_queue_holds_it_back_but_hides_no_reorg() {
    let rig = Rig::with(&PIPELINE.replace("delivery.", "delivery.max_depth = 3\ndelivery."), 30);
    let mut source = rig.source("--from 1");
    source.wait_for_log("has no room");
    rig.node.wait_for_polls();
    // Its count of the queue may lag a little.
    assert!((3..=6).contains(&rig.waiting().0));
    rig.node.mine(2, 30, 1);
    source.wait_for_log("reorg: cancelled from block 2");
    let _collector = rig.project.daemon("collector");
    rig.expect(0, 1..=30);
}

#[test]
fn it_outlasts_rate_limits_and_outages_and_never_logs_the_key() {
    let rig = Rig::new(1);
    rig.node.chain().faults = [
        response("429 Too Many Requests\r\nRetry-After: 1", ""),
        response("200 OK", &error(-32005, &format!("limit exceeded for {KEY}")).to_string()),
    ]
    .into();
    let (source, _collector) =
        (rig.source("--from 1 --log trace"), rig.project.daemon("collector"));
    rig.expect(0, [1]);
    let calls = rig.node.chain().calls.clone();
    assert!(calls[1] - calls[0] >= Duration::from_secs(1), "Retry-After was not heeded");

    let cut_short = response("200 OK", "{\"jsonrpc\":\"2.0\"}").replace('}', "");
    let faults = [
        response("503 Service Unavailable", "<html>"),
        response("403 Forbidden", ""),
        response("200 OK", "<html>"),
        response("200 OK", r#"{"jsonrpc":"2.0","id":1,"result":{"number":"0x2"}}"#),
        cut_short,
        String::new(),
    ];
    for fault in faults {
        rig.node.chain().faults.push_back(fault);
        rig.node.wait_for_polls();
    }
    rig.node.mine(2, 3, 0);
    rig.expect(1, 2..=3);
    let log = source.stderr();
    assert_eq!(log.matches("trying again").count(), 8, "{log}");
    assert!(log.contains("limit exceeded") && !log.contains(KEY), "{log}");
}

#[test]
fn it_waits_for_a_node_that_is_down_and_still_stops_when_told() {
    let mut rig = Rig::new(1);
    rig.node.url = format!("http://user:{KEY}@{}:8545", crate::support::nats::own_address());
    let mut source = rig.source("--from 1");
    until("two tries", || source.stderr().matches("refused").count() >= 2);
    source.signal(Signal::SIGTERM);
    assert!(source.wait().success() && !source.stderr().contains(KEY));
}

#[test]
fn what_will_never_work_is_refused_with_its_cause() {
    let mut rig = Rig::new(9);
    let refused = |rig: &Rig, flags, cause| {
        let ran = Ran::from(rig.source(flags)).failure(2, cause);
        assert!(!ran.stderr.contains("s3cr3t"), "{}", ran.stderr);
    };
    refused(&rig, "", "say where to start with --from");
    refused(&rig, "--from soon", "use a block number");
    refused(&rig, "--from 1 --queue final", "not an entry queue");
    rig.node.chain().pruned_below = 5;
    refused(&rig, "--from 1", "Pruned history unavailable");
    rig.node.chain().id = 10;
    refused(&rig, "", "serves chain 10, but `blocks` has been fed from chain 1");
    rig.node.url = rig.node.url.replace(KEY, "s3cr3tbutwrong");
    refused(&rig, "", "HTTP 401");
    rig.node.url = rig.node.url.replace("http", "ws");
    refused(&rig, "", "not a valid http:// or https:// URL");
}

#[test]
fn https_with_a_password_needs_a_certificate_that_the_host_trusts() {
    let mut rig = Rig::new(0);
    rig.node = Node::secure(2, &rig.project.path(""));
    rig.node.url = rig.node.url.replace(KEY, "").replace("//", &format!("//user:{KEY}@"));
    certify(&rig.project.path("shared"));
    let words = format!("source --from 1 --payload header --rpc {}", rig.node.url);
    let trusting =
        |roots| rig.project.start(rig.project.command(&words).env("SSL_CERT_FILE", roots));
    Ran::from(trusting("shared/cert.pem")).failure(2, "invalid peer certificate");

    let _fleet = [trusting("cert.pem"), rig.project.daemon("collector")];
    assert_eq!(rig.released(2)[1]["payload"], rig.node.chain().block(2, false));
}

#[test]
fn a_rate_spaces_the_blocks_out() {
    let (rig, began) = (Rig::new(6), std::time::Instant::now());
    let _fleet = [rig.project.daemon("collector"), rig.source("--from 1 --rate 2")];
    rig.expect(0, 1..=6);
    assert!(began.elapsed() >= Duration::from_secs(2), "{:?}", began.elapsed());
}
