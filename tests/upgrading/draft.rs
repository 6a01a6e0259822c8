//! The release sets the streams' retention from its own file, whatever that says.

use std::thread::sleep;
use std::time::Duration;

use crate::builds::Build::{New, Released};
use crate::pipeline::{PIPELINE, results_of};
use crate::site::Site;
use crate::support::until;
use crate::unfinished::block_lines;

#[test]
fn a_released_process_with_a_draft_deletes_no_results_after_the_move() {
    let site = Site::new();
    site.mine(2);
    site.run(Released, "worker", "submit", &block_lines(&site.node.chain(), 1..=2)).success();
    let _members = [site.start(New, "agent", "a"), site.start(New, "collector", "a")];
    let results = site.project.results(results_of(2));
    // The shortest `keep_results` is a minute.
    sleep(Duration::from_secs(62));
    until("the move", || site.format()["version"] == 2);

    let draft = PIPELINE.replace(r#"keep_results = "36500d""#, r#"keep_results = "1m""#);
    assert_ne!(draft, PIPELINE);
    site.project.write("draft.toml", draft);
    for words in ["submit", "agent --name b"] {
        let ran = site.run(Released, "worker", &format!("{words} --pipeline draft.toml"), "3");
        assert_eq!(ran.code, Some(2), "{words}: {ran:#?}");
        // The server applies a new limit a moment after it has accepted it.
        sleep(Duration::from_secs(2));
        let left = site.project.run("results").success().json_lines();
        assert_eq!(left.len(), results.len(), "results were deleted by {words}: {ran:#?}");
    }
}
