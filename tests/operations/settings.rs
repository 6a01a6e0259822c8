//! `[delivery]` belongs to the fleet, and changes as its routes do.

use std::time::Duration;

use serde_json::json;

use crate::site::{PROVE, Site};
use crate::support::nats::{api, request};
use crate::support::{blocks, until};

const DAY: u64 = 24 * 3600;
const ATTACHING: &str = "cp $in $out; echo proof > $PROOFMILL_ATTACH_TO/proof";

fn set(site: &Site, delivery: &str) {
    site.write("pipeline.toml", format!("name = 'ops'\n[delivery]\n{delivery}\n{PROVE}"));
}

fn retention(site: &Site) -> Duration {
    site.client.config("out").max_age
}

#[test]
fn only_adopt_shortens_retention() {
    let site = Site::new(&format!("[delivery]\nkeep_results = '90d'\n{PROVE}"));
    let _first = site.daemon("agent --name a");
    set(&site, "keep_results = '1m'");
    let warning = "`keep_results` is 90d, not 1m";
    assert!(site.run_on("submit", "1").success().stderr.contains(warning));
    assert!(site.daemon("agent --name b").stderr().contains(warning));
    assert!(site.status()["disagreements"][0].as_str().unwrap().contains(warning));
    assert_eq!(retention(&site), Duration::from_secs(90 * DAY));

    assert!(!site.run("adopt").success().stderr.contains("run `proofmill adopt`"));
    assert_eq!(retention(&site), Duration::from_secs(60));
    assert_eq!(site.status()["disagreements"], json!([]));

    // A host that still has the old file does not bring the old retention back.
    set(&site, "keep_results = '90d'");
    drop(site.daemon("agent --name c"));
    assert_eq!(retention(&site), Duration::from_secs(60));
}

#[test]
fn a_new_file_on_one_host_changes_the_settings_of_all() {
    let site = Site::new(&format!("[delivery]\nmax_attempts = 5\nretry_backoff = '0s'\n{PROVE}"));
    site.prover("exit 1");
    let _old = site.daemon("agent --name old");
    set(&site, "max_attempts = 2\nretry_backoff = '0s'");
    drop(site.daemon("agent --name new"));
    site.submit([1]);
    assert_eq!(site.dead(1)[0]["attempts"].as_array().unwrap().len(), 2);
}

#[test]
fn a_longer_retention_covers_the_attachments_of_earlier_results() {
    let site = Site::new(&format!("[delivery]\nkeep_results = '1d'\n{PROVE}"));
    site.prover(ATTACHING);
    let agent = site.daemon("agent");
    site.submit([1]);
    site.results(1);
    drop(agent);
    set(&site, "keep_results = '30d'");
    let _agent = site.daemon("agent");
    assert_eq!(retention(&site), Duration::from_secs(30 * DAY));
    assert!(site.client.last("rec.result.>").1 > Some(30 * DAY));
}

#[test]
fn a_result_whose_attachments_have_expired_hides_no_other() {
    let site = Site::new(PROVE);
    site.prover(ATTACHING);
    let _agent = site.daemon("agent");
    site.submit([1]);
    site.results(1);
    let expire = json!({ "filter": "proofmill.ops.rec.result.>" }).to_string();
    request(&site.nats, "$JS.API.STREAM.PURGE.proofmill_ops_rec", [expire]);
    site.submit([2]);
    let read = site.run("results --count 2 --timeout 100s").success();
    assert_eq!(blocks(&read.json_lines()), [1, 2]);
    assert!(read.stderr.contains("attachments are no longer kept"), "{}", read.stderr);
}

#[test]
fn the_leader_puts_back_a_retention_that_something_else_has_shortened() {
    let site = Site::new(&format!("[delivery]\nkeep_results = '90d'\n{PROVE}"));
    let mut leader = site.daemon("agent --name a");
    let call =
        |verb, body| api(&site.server.url(), &format!("STREAM.{verb}.proofmill_ops_out"), body);
    let mut config = call("INFO", json!({}))["config"].take();
    config["max_age"] = 3_600_000_000_000_u64.into();
    assert_eq!(call("UPDATE", config.clone())["config"]["max_age"], config["max_age"]);
    leader.wait_for_log("`keep_results` is put back");
    until("the retention", || retention(&site) == Duration::from_secs(90 * DAY));
}
