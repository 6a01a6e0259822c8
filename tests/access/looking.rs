//! Commands that meet a pipeline which does not exist.

use crate::site::{PIPELINE, READER, Site, WORKER};
use crate::support::nats::{NEWEST, streams};
use crate::support::{Ran, blocks};

#[test]
fn a_mistyped_name_creates_nothing_and_is_told_the_right_one() {
    let site = Site::new("");
    site.project.submit([1]);
    let before = streams(&site.server.url());
    site.project.write("pipeline.toml", PIPELINE.replace("\"p\"", "\"typo\""));
    let logs = format!("logs {}", proofmill_pipeline::task::Id::named("task"));
    let others = ["dead list", "dead show 0", "dead retry --all", "dead drop --all", &logs];
    let acting = ["cancel --from-block 1", "drain host", "forget stage"];
    for words in
        ["status", "status --watch", "explain", "results"].iter().chain(&others).chain(&acting)
    {
        let told = "no such pipeline as `typo` in this NATS server's JetStream; it has `p`";
        assert_eq!(site.project.run(words).failure(2, told).stdout, "");
    }
    let mut without_file = site.project.command("status --namespace typo");
    Ran::from(site.project.start(without_file.env_remove("PROOFMILL_PIPELINE")))
        .failure(2, "no such pipeline as `push0-typo`");
    site.project.run("results --count 1 --timeout 100ms").failure(1, "no such pipeline");
    site.project.run("results --follow --timeout 100ms").failure(0, "no such pipeline");
    assert_eq!(streams(&site.server.url()), before);
}

#[test]
fn results_says_once_that_it_waits_for_the_pipeline() {
    let site = Site::with_roles(NEWEST, "");
    let mut results = site.project.start(&mut site.command("results --count 1", &READER));
    results.wait_for_log("waiting: there is no such pipeline as `p`");
    let _agent = site.agent("", &WORKER);
    site.run("submit", &WORKER, "7").success();
    let ran = Ran::from(results).success();
    assert_eq!((blocks(&ran.json_lines()), ran.stderr.lines().count()), (vec![7], 1));
    site.project.write("pipeline.toml", PIPELINE.replace("\"p\"", "\"typo\""));
    site.run("status", &READER, "").failure(2, "; it has `p`");
}

#[test]
fn a_user_who_may_not_list_streams_waits_all_the_same() {
    let user =
        "{ user: u, password: p, permissions { publish { deny: \"$JS.API.STREAM.NAMES\" } } }";
    let site = Site::new(&format!("no_auth_user: u\nauthorization {{ users: [{user}] }}"));
    let mut results = site.project.start(&mut site.project.command("results --count 1"));
    results.wait_for_log("waiting: there is no such pipeline as `p`");
    let _agent = site.project.daemon("agent");
    site.project.submit([7]);
    assert_eq!(blocks(&Ran::from(results).success().json_lines()), [7]);
}
