//! The commands under the shipped permissions.

use std::time::{Duration, Instant};

use async_nats::jetstream::consumer::pull;
use async_nats::{HeaderMap, jetstream};
use futures_util::StreamExt;
use serde_json::Value;

use crate::site::{OPERATOR, PRODUCER, READER, Site, WORKER, with_passwords_for, with_permissions};
use crate::support::nats::{NEWEST, OLDEST};
use crate::support::{Ran, Server, block_lines, blocks, eventually, until};

const SUBMIT: &str = "submit --as-producer";

#[track_caller]
fn results(site: &Site, count: usize) -> Vec<Value> {
    site.run(&format!("results --count {count} --timeout 100s"), &READER, "").success().json_lines()
}

#[track_caller]
fn dead(site: &Site, count: usize) -> Vec<Value> {
    eventually("dead tasks", || {
        let listed = site.run("dead list --json", &READER, "").success().json();
        listed.as_array().filter(|dead| dead.len() == count).cloned()
    })
}

/// Block 1 has a proof that is stored in chunks, and block 2 fails.
fn each_role_does_its_job(site: &Site) {
    let prover = "[ $PROOFMILL_BLOCK = 1 ] || exit 65; printf '\"%01200000d\"' 0 > $out";
    site.project.script("prove", prover);
    let agent = site.agent("--log trace", &WORKER);
    site.run(SUBMIT, &PRODUCER, "1\n2").success();
    assert_eq!(results(site, 1)[0]["payload"].as_str().unwrap().len(), 1_200_000);
    let id = dead(site, 1)[0]["id"].as_str().unwrap().to_owned();
    for words in ["status", "explain", &format!("dead show {id}")] {
        assert!(!site.run(words, &READER, "").success().stdout.is_empty(), "{words}");
    }
    until("the attempt's log", || {
        site.run(&format!("logs {id}"), &READER, "").stderr.contains("exited with code 65")
    });
    for (words, role) in [
        ("submit", PRODUCER),
        ("results", PRODUCER),
        ("submit", READER),
        (SUBMIT, READER),
        ("cancel --from-block 1", READER),
        (&format!("dead drop {id}"), READER),
    ] {
        let ran = site.run(words, &role, "3").failure(2, "this NATS user may not ");
        assert_eq!(ran.stderr.lines().count(), 1, "{}", ran.stderr);
    }
    site.run("submit", &PRODUCER, "3").failure(2, "--as-producer");
    site.run(&format!("dead drop {id}"), &WORKER, "").success();
    site.run("cancel --from-block 9", &WORKER, "").success();
    site.assert_discreet(&agent.stderr());
    assert!(!agent.stderr().contains("Violation"), "{}", agent.stderr());
}

#[test]
fn each_role_does_its_job_and_no_other() {
    each_role_does_its_job(&Site::with_roles(NEWEST, "no_retry_exit_codes = [65]"));
}

#[test]
fn the_roles_hold_on_a_cluster_of_the_oldest_servers() {
    let mut servers = with_permissions(|config| Server::cluster_with(OLDEST, config));
    each_role_does_its_job(&Site::on(servers.remove(0), "no_retry_exit_codes = [65]"));
}

#[test]
fn a_reader_and_a_producer_need_a_worker_to_create_the_streams() {
    let site = Site::with_roles(NEWEST, "");
    site.run("results", &READER, "").failure(2, "no such pipeline as `p`");
    site.run(SUBMIT, &PRODUCER, "1").failure(1, "start an agent or a collector first");
    site.run("adopt", &WORKER, "").success();
    site.run(SUBMIT, &PRODUCER, "1").success();
    // A reader's file may differ from the fleet's.
    let file = site.project.lines("pipeline.toml").join("\n");
    site.project.write("pipeline.toml", file + "\n[delivery]\nkeep_results = \"1h\"");
    site.run("results", &READER, "").success();
}

#[test]
fn a_producer_names_hardware_repeats_work_and_keeps_a_rate() {
    let site = Site::with_roles(NEWEST, "");
    site.project.script("prove", "echo \"\\\"$PROOFMILL_AGENT\\\"\" > $out");
    let _plain = site.agent("--name plain", &WORKER);
    site.run(&format!("{SUBMIT} --hardware tagged"), &PRODUCER, "1").success();
    let began = Instant::now();
    site.run(&format!("{SUBMIT} --rate 10"), &PRODUCER, "2\n2\n2\n2").success();
    assert!(began.elapsed() >= Duration::from_millis(290));
    site.run(&format!("{SUBMIT} --again"), &PRODUCER, "2\n2").success();
    assert_eq!(blocks(&results(&site, 3)), [2, 2, 2]);

    let _special = site.agent("--name special --tag special", &WORKER);
    let last = results(&site, 4).remove(3);
    assert_eq!((&last["block"], &last["payload"]), (&1.into(), &"special".into()));
    let large = format!("3\n{{\"block\":4,\"pad\":\"{}\"}}", "x".repeat(1 << 20));
    site.run(SUBMIT, &PRODUCER, &large).failure(2, "block 4 is larger than a producer can send");
}

#[test]
fn a_producer_waits_while_its_queue_is_full() {
    let site = Site::with_roles(NEWEST, "[delivery]\nmax_depth = 2");
    site.run("adopt", &WORKER, "").success();
    let mut submit = site.project.feed(&mut site.command(SUBMIT, &PRODUCER), block_lines(1..=8));
    submit.wait_for_log("maximum messages per subject exceeded");
    let _agent = site.agent("--slots 1", &WORKER);
    Ran::from(submit).success();
    assert_eq!(blocks(&results(&site, 8)), [1, 2, 3, 4, 5, 6, 7, 8]);
}

#[tokio::test]
async fn a_task_with_a_bad_header_is_rejected() {
    let site = Site::with_roles(NEWEST, "");
    let (_agent, client) = (site.agent("", &WORKER), site.client(PRODUCER).await);
    for (name, value) in [("proofmill-hardware", "a.>"), ("Proofmill-Again", "yes")] {
        let mut headers = HeaderMap::new();
        headers.insert(name, value);
        client.request_with_headers("proofmill.p.in.blocks", headers, "1".into()).await.unwrap();
    }
    let dead = Value::from(dead(&site, 2)).to_string();
    assert!(dead.contains("no hardware class `a.>`") && dead.contains("a word, a space"), "{dead}");
}

#[tokio::test]
async fn a_reader_and_a_worker_pull_results_through_a_durable_consumer() {
    for version in [NEWEST, OLDEST] {
        let site = Site::with_roles(version, "");
        let _agent = site.agent("--slots 1", &WORKER);
        site.run("submit", &WORKER, "1\n2").success();
        results(&site, 2);
        for (role, block) in [(READER, "1"), (READER, "2"), (WORKER, "1"), (WORKER, "2")] {
            let jetstream = jetstream::new(site.client(role).await);
            let name = jetstream.stream_by_subject("proofmill.p.out.proofs").await.unwrap();
            let config =
                pull::Config { durable_name: Some(role[0].1.into()), ..Default::default() };
            let stream = jetstream.get_stream(name).await.unwrap();
            let mut consumer = stream.get_or_create_consumer(role[0].1, config).await.unwrap();
            let mut batch = consumer.batch().max_messages(1).messages().await.unwrap();
            let result = batch.next().await.unwrap().unwrap();
            assert_eq!(result.payload, block);
            result.double_ack().await.unwrap();
            assert_eq!(consumer.info().await.unwrap().num_ack_pending, 0);
        }
        assert_eq!(blocks(&results(&site, 2)), [1, 2]);
    }
}

#[test]
fn only_an_operator_backs_up_and_restores() {
    let site = Site::with_roles(NEWEST, "");
    site.run("submit", &WORKER, "1").success();
    site.run("backup refused", &WORKER, "").failure(2, "only an operator can back up");
    for words in ["backup saved", "purge --yes", "restore saved"] {
        site.run(words, &OPERATOR, "").success();
    }
    assert!(site.run("submit", &WORKER, "1").success().stderr.contains("1 duplicate"));
}

#[test]
fn the_operator_is_locked_out_until_it_is_given_a_password() {
    let server =
        with_passwords_for(&[WORKER, PRODUCER, READER], |config| Server::with(OLDEST, config));
    let site = Site::on(server, "");
    site.admits(&WORKER);
    site.refuses(
        &[OPERATOR[0], ("NATS_PASSWORD", "$2a$11$locked")],
        "refused the user and password",
    );
}
