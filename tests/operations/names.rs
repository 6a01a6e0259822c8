//! No live host is ousted, and no proof is stranded under an old name.

use std::fs;

use crate::site::{PROVE, Site};
use crate::support::{Ran, Signal, blocks, until};

#[test]
fn a_clone_does_not_oust_a_host_that_stalls_within_its_lease() {
    let site = Site::new(&format!("[delivery]\nlease = '30s'\n{PROVE}"));
    let mut first = site.daemon("agent --name gpu");
    site.submit([1]);
    site.started(1);
    first.signal(Signal::SIGSTOP);
    let mut clone = site.command("agent --name gpu");
    let mut clone = site.start(clone.env("PROOFMILL_STATE", site.state().with_extension("clone")));
    clone.wait_for_log("for an earlier agent `gpu` to answer");
    let writes = site.client.state("rec").last_sequence;
    until("six more challenges", || site.client.state("rec").last_sequence >= writes + 6);
    first.signal(Signal::SIGCONT);
    Ran::from(clone).failure(2, "another live agent is named `gpu`");
    site.open("all");
    assert_eq!(blocks(&site.results(1)), [1]);
    assert!(first.is_running() && site.starts().len() == 1);
}

#[test]
fn a_renamed_host_sends_the_proof_that_it_finished_under_its_old_name() {
    let mut site = Site::new(PROVE);
    let mut old = site.daemon("agent --name old");
    site.submit([1]);
    site.started(1);
    site.server.process.kill();
    site.open("all");
    let work =
        fs::read_dir(site.state().join("pipelines")).unwrap().next().unwrap().unwrap().path();
    let proofs = |name: &str| {
        let files =
            fs::read_dir(work.join("outbox").join(name)).unwrap().map(|file| file.unwrap().path());
        files.filter(|file| file.extension().is_some_and(|end| end == "proof")).count()
    };
    until("the proof in the outbox", || proofs("old") == 1);
    old.kill();
    site.server.restart();
    let _new = site.daemon("agent --name new");
    assert_eq!(blocks(&site.results(1)), [1]);
    assert_eq!((site.starts().len(), proofs("old"), proofs("new")), (1, 0, 0));
}
