//! Hosts that reach the fleet's servers through a leaf node.

use serde_json::json;

use crate::site::{PRODUCER, READER, Site, WORKER, with_permissions};
use crate::support::nats::{NEWEST, OLDEST, TOO_OLD, api, own_address, request, streams};
use crate::support::{Ran, Server, blocks, until};

const HUB: &str = "jetstream { domain: hub }\nleafnodes { listen: \"ADDRESS:7422\" }";
const DOMAIN: (&str, &str) = ("NATS_DOMAIN", "hub");

/// A site on a leaf node, once that reaches the hub's JetStream.
fn behind(hub: &Server, version: &str, login: &str, config: &str) -> Site {
    let leaf = Server::leaf(version, hub.address, login, config);
    wait_for_link(&leaf);
    Site::on(leaf, "")
}

fn wait_for_link(leaf: &Server) {
    let question = "$JS.hub.API.STREAM.INFO.none";
    until("the link", || request(&leaf.url(), question, [String::new()])[0].is_some());
}

fn replicas(hub: &Server) -> u64 {
    let info = api(&hub.url(), "STREAM.INFO.proofmill_p_rec", json!({}));
    info["config"]["num_replicas"].as_u64().unwrap()
}

/// Has a proof made that is stored in chunks, with each way of submitting.
fn prove_in_the_domain(site: &Site) {
    site.project.script("prove", "printf '\"%01200000d\"' 0 > $out");
    let _agent = site.agent("--slots 1", &[DOMAIN]);
    site.run("submit", &[DOMAIN], "1").success();
    site.run("submit --as-producer", &[DOMAIN], "2").success();
    let results = site.run("results --count 2 --timeout 100s --nats-domain hub", &[], "");
    assert_eq!(blocks(&results.success().json_lines()), [1, 2]);
}

#[test]
fn a_leaf_without_jetstream_works_in_the_domain_and_says_so() {
    let hub = Server::with(NEWEST, HUB);
    let site = behind(&hub, NEWEST, "", "");
    site.run("submit", &[], "1").failure(2, "leave it so, and set NATS_DOMAIN");
    site.run("submit --nats-domain hbu", &[], "1").failure(2, "answers for the domain `hbu`");
    site.run("submit --nats-domain a.b", &[], "1").failure(2, "one word");
    prove_in_the_domain(&site);
    assert_eq!(replicas(&hub), 1);

    let mut without_file = site.command("submit --queue q", &[DOMAIN]);
    Ran::from(site.project.feed(without_file.env_remove("PROOFMILL_PIPELINE"), "1")).success();
    assert!(streams(&hub.url()).contains(&"proofmill_push0_rec".to_owned()));
}

#[test]
fn streams_get_the_replicas_of_the_cluster_behind_the_leaf() {
    let hub = Server::cluster_with(OLDEST, HUB);
    prove_in_the_domain(&behind(&hub[0], OLDEST, "", "jetstream { domain: edge }"));
    assert_eq!(replicas(&hub[0]), 3);
}

#[test]
fn a_leaf_with_its_own_jetstream_gets_no_second_pipeline() {
    for (version, own) in [(OLDEST, "jetstream {}"), (NEWEST, "jetstream { domain: edge }")] {
        let hub = Server::with(version, HUB);
        let site = behind(&hub, version, "", own);
        site.run("submit", &[DOMAIN], "1").success();
        let written = || {
            api(&hub.url(), "STREAM.INFO.proofmill_p_rec", json!({}))["state"]["last_seq"].take()
        };
        let before = written();
        for words in ["submit", "agent", "status", "results --follow", "purge --yes"] {
            site.run(words, &[], "2").failure(2, "beyond a leaf node's link: set NATS_DOMAIN");
        }
        assert_eq!((streams(&site.server.url()), written()), (vec![], before));
    }
}

#[test]
fn a_named_leaf_creates_nothing_while_its_link_is_down() {
    let nowhere = own_address();
    let site = Site::on(Server::leaf(NEWEST, nowhere, "", "server_name: edge\njetstream {}"), "");
    site.run("submit --replicas 1", &[], "1")
        .failure(2, "is a leaf node with a JetStream of its own");
    assert_eq!(streams(&site.server.url()), [""; 0]);
}

#[test]
fn a_copy_that_was_made_while_the_link_was_down_stops_the_work_until_it_is_purged() {
    let mut hub = Site::on(Server::with(NEWEST, HUB), "");
    hub.project.submit([1]);
    hub.server.process.kill();
    let edge = Site::on(Server::leaf(NEWEST, hub.server.address, "", "jetstream {}"), "");
    edge.project.submit([2]);
    hub.server.restart();
    wait_for_link(&edge.server);

    edge.run("agent", &[], "").failure(2, "on both sides of a leaf node's link");
    edge.run("submit --as-producer --nats-domain other", &[], "3")
        .failure(2, "outside the JetStream domain");
    until("the purge", || edge.run("purge --yes", &[], "").code == Some(0));
    assert_eq!(streams(&edge.server.url()), [""; 0]);
    edge.run("status", &[DOMAIN], "").success();
}

#[test]
fn servers_that_are_too_old_are_refused_through_a_newer_leaf() {
    let hub = Server::with(TOO_OLD, HUB);
    behind(&hub, NEWEST, "", "").run("submit", &[DOMAIN], "1").failure(2, "older than 2.11");
    assert_eq!(streams(&hub.url()), [""; 0]);
}

#[test]
fn the_shipped_roles_work_with_a_domain_on_the_hub_and_over_a_link() {
    for version in [NEWEST, OLDEST] {
        let hub =
            with_permissions(|config| Server::with(version, &config.replace("jetstream {}", HUB)));
        let link = |[(_, user), (_, password)]: [(&str, &str); 2]| {
            let leaf = Server::leaf(version, hub.address, &format!("{user}:{password}@"), "");
            Site::on(leaf, "")
        };
        let (workers, readers, producers) = (link(WORKER), link(READER), link(PRODUCER));
        prove_in_the_domain(&workers);
        producers.run("submit --as-producer", &[DOMAIN], "3").success();
        assert_eq!(readers.run("results", &[DOMAIN], "").success().json_lines().len(), 2);

        let hub = Site::on(hub, "");
        for role in [WORKER, READER] {
            let results = hub.run("results", &[role[0], role[1], DOMAIN], "");
            assert_eq!(results.success().json_lines().len(), 2);
        }
    }
}
