//! A custom strategy that panics, in a collector that runs in this process.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use proofmill_collector::{Finish, Group, Input, Outcome, Service, Strategies, Strategy};
use proofmill_ledger::{Ledger, OpenOptions};
use proofmill_pipeline::file::{Classes, Pipeline};
use proofmill_store::{NatsOptions, NatsPipeline, NatsStore};
use serde::{Deserialize, Deserializer};
use tokio_util::sync::CancellationToken;

use crate::rig::{left_out, project, sorted};
use crate::support::nats::own_address;
use crate::support::{Project, Server, until};

static HAS_BUGS: AtomicBool = AtomicBool::new(true);

/// Pairs blocks. It cannot route block 1, nor judge the pair of blocks 2 and 3.
#[derive(Deserialize)]
struct Pairs {}

impl Strategy for Pairs {
    fn routing_key(&self, input: &Input) -> Result<String, String> {
        let block = input.blocks().first;
        assert!(block != 1 || !HAS_BUGS.load(Ordering::Relaxed), "no key for block {block}");
        Ok((block / 2).to_string())
    }

    fn judge(&self, group: &Group) -> Outcome {
        match group.inputs().nth(1).map(|second| second.blocks().first) {
            None => Outcome::InProgress(group.waiting_for("its twin")),
            Some(3) if HAS_BUGS.load(Ordering::Relaxed) => panic!("two\nlines"),
            Some(_) => Outcome::Finished(Finish::group(group.inputs())),
        }
    }
}

fn pairing(strategies: &Strategies) -> (Project, Arc<Pipeline>) {
    let project = project(&[
        "[collector.pair]; input = 'blocks'; output = 'z'; strategy = 'pairs'; options = {}",
    ]);
    let (file, names) = (project.lines("pipeline.toml").join("\n"), strategies.names());
    let parsed =
        Pipeline::parse_with_warnings(file.as_bytes(), Path::new("/"), &Classes::new(), &names);
    (project, parsed.unwrap().0.into())
}

fn scrape(address: SocketAddr) -> String {
    let (mut stream, mut page) = (TcpStream::connect(address).unwrap(), String::new());
    stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
    stream.read_to_string(&mut page).unwrap();
    page
}

#[test]
fn a_panic_makes_its_input_or_group_dead_while_the_others_go_on_and_a_retry_brings_them_back() {
    let (server, strategies) = (Server::new(), Strategies::default().register::<Pairs>("pairs"));
    let (project, pipeline) = pairing(&strategies);
    let project = project.on(server.url());
    let metrics = TcpListener::bind((own_address(), 0)).unwrap().local_addr().unwrap();
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let service = runtime.block_on(async {
        proofmill_telemetry::serve(metrics, &pipeline).await.unwrap();
        let options = NatsOptions { url: server.url(), ..NatsOptions::default() };
        let store = Arc::new(
            NatsStore::open(&NatsPipeline::connect(&options, None, &pipeline).await.unwrap())
                .await
                .unwrap(),
        );
        let opening = OpenOptions { serves: vec!["pair".to_owned()], ..OpenOptions::default() };
        let ledger = Ledger::connect(store, pipeline, opening).await.unwrap();
        Service::join(ledger, "c", &strategies).await.unwrap()
    });
    let collector = runtime.spawn(service.run(CancellationToken::new()));

    project.submit(0..=3);
    let reasons = ["no key for block 1", r"two\nlines", r"two\nlines"];
    let reasons = reasons.map(|message| format!("the strategy panicked: {message}"));
    assert_eq!(left_out(&project, "", 3), reasons);
    assert!(project.run("status").stdout.contains(&reasons[0]));
    until("the metric to count them", || {
        scrape(metrics).lines().any(|line| line.contains("set_aside") && line.ends_with(" 3"))
    });
    project.submit(4..=5);
    assert_eq!(sorted(&project.results(1)), ["4-5 [4,5]"]);

    HAS_BUGS.store(false, Ordering::Relaxed);
    project.run("dead retry --all").success();
    assert_eq!(sorted(&project.results(3)), ["0-1 [0,1]", "2-3 [2,3]", "4-5 [4,5]"]);
    assert!(!collector.is_finished());
}

#[test]
fn a_panic_over_its_options_is_a_refusal_that_names_the_collector() {
    struct Unreadable;
    impl<'de> Deserialize<'de> for Unreadable {
        fn deserialize<D: Deserializer<'de>>(_: D) -> Result<Self, D::Error> {
            panic!("no options")
        }
    }
    impl Strategy for Unreadable {
        fn judge(&self, group: &Group) -> Outcome {
            Outcome::InProgress(group.waiting_for("nothing"))
        }
    }
    let strategies = Strategies::default().register::<Unreadable>("pairs");
    assert_eq!(
        strategies.check(&pairing(&strategies).1).unwrap_err(),
        "collector pair: its options do not suit `pairs`: the strategy panicked: no options"
    );
}
