//! `proofmill purge`

use std::process::Command;

use serde_json::json;

use crate::site::{OPERATOR, PIPELINE, READER, Site, WORKER};
use crate::support::nats::{OLDEST, api, streams};
use crate::support::{Ran, Signal, blocks, eventually, until};

#[test]
fn purge_deletes_one_pipeline_once_its_members_have_stopped() {
    let site = Site::new("");
    let (project, url) = (&site.project, site.server.url());
    project.write("other.toml", PIPELINE.replace("\"p\"", "\"p_in\""));
    project.run_on("submit --pipeline other.toml", "1").success();
    let others = streams(&url);
    let mut agent = project.daemon("agent --name a");
    project.submit([1]);
    project.results(1);
    until("the history", || streams(&url).len() == others.len() + 5);

    project.run("purge --yes").failure(1, "`p` is in use by agent `a`");
    agent.signal(Signal::SIGTERM);
    agent.wait();
    let refused = project.run_on("purge", "p\n").failure(2, "add --yes");
    assert!(refused.stdout.contains("proofmill_p_out    1  "), "{}", refused.stdout);
    assert_eq!(blocks(&project.results(1)), [1]);

    project.run("purge --yes").failure(0, "Deleted `p` and its 5 streams");
    assert_eq!(streams(&url), others);
    project.run("purge --yes").failure(0, "Nothing to delete");
    project.run_on("submit", "1").failure(0, "Submitted 1 task");
}

#[test]
fn purge_asks_for_the_name_at_a_terminal() {
    let site = Site::new("");
    site.project.submit([1]);
    let answering = |answer: &str| {
        let purge =
            format!("{} purge p --nats {}", site.project.binary.display(), site.server.url());
        let mut script = Command::new("script");
        script.args(["--quiet", "--return", "--command", &purge, "/dev/null"]);
        Ran::from(site.project.feed(&mut script, answer))
    };
    let refused = answering("y\n");
    assert!(
        refused.code == Some(1) && refused.stdout.contains("nothing was deleted"),
        "{refused:?}"
    );
    assert_eq!(streams(&site.server.url()).len(), 4);
    answering("p\n").success();
    assert_eq!(streams(&site.server.url()), [""; 0]);
}

#[test]
fn purge_takes_what_is_left_of_a_pipeline_once_its_last_heartbeat_has_expired() {
    let site = Site::new("");
    let (project, url) = (&site.project, site.server.url());
    let mut agent = project.daemon("agent");
    api(&url, "STREAM.DELETE.proofmill_p_blob", json!({}));
    project.run("status").failure(2, "some of its streams are missing");
    project.run("purge --yes").failure(1, "is in use");
    agent.kill();
    eventually("the purge", || project.run("purge --yes").code.filter(|&code| code == 0));
    assert_eq!(streams(&url), [""; 0]);
}

#[test]
fn only_an_operator_may_purge() {
    let site = Site::with_roles(OLDEST, "");
    site.run("submit", &OPERATOR, "1").success();
    site.run("purge --yes", &WORKER, "").failure(2, "only an operator can purge");
    site.run("purge --yes", &READER, "").failure(2, "a reader can only");
    site.run("purge --yes", &OPERATOR, "").failure(0, "Deleted `p` and its 4 streams");
    site.run("status", &READER, "").failure(2, "no such pipeline");
}
