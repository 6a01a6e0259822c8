//! Which of the provers' `HOME` folders an agent removes.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use crate::site::{PROVE, Site};
use crate::support::{Process, until};

/// Starts an agent on a file that gives the stage a `HOME` of its own for each `version`.
fn agent(site: &Site, name: &str, version: u32) -> Process {
    let setup = format!("setup = ['sh', '-c', 'echo $HOME > shared/home-{version}']");
    site.write("pipeline.toml", format!("name = 'ops'\n{PROVE}{setup}"));
    site.daemon(&format!("agent --name {name}"))
}

/// Has the only agent prove a block, and gives the `HOME` that its `setup` filled.
fn home(site: &Site, version: u32) -> PathBuf {
    site.open("all");
    site.submit([version.into()]);
    site.results(version as usize);
    site.lines(&format!("shared/home-{version}"))[0].clone().into()
}

fn mark(home: &Path) -> PathBuf {
    home.with_added_extension("unused")
}

fn unused_for(home: &Path, days: u64) {
    let since = SystemTime::now() - Duration::from_secs(days * 24 * 3600);
    File::create(mark(home)).unwrap().set_modified(since).unwrap();
}

/// Starts an agent, and waits until it has pruned, which ends with a free lock on the folder.
fn prune(site: &Site, homes: &Path, name: &str, version: u32) -> Process {
    let left_by_a_crash = homes.join(".removing");
    fs::create_dir_all(left_by_a_crash.join("keys")).unwrap();
    let agent = agent(site, name, version);
    until("the pruning", || !left_by_a_crash.exists());
    File::open(homes).unwrap().lock().unwrap();
    agent
}

#[test]
fn an_unused_home_outlasts_a_rollback_and_goes_after_thirty_days() {
    let site = Site::new("");
    let first = agent(&site, "a", 1);
    let old = home(&site, 1);
    let homes = old.parent().unwrap();
    drop(first);
    drop(prune(&site, homes, "a", 2));
    assert!(old.exists() && mark(&old).exists());

    unused_for(&old, 29);
    drop(prune(&site, homes, "a", 2));
    unused_for(&old, 31);
    drop(prune(&site, homes, "a", 1));
    assert!(old.join(".proofmill-setup-done").exists() && !mark(&old).exists());

    unused_for(&old, 31);
    let _agent = prune(&site, homes, "a", 2);
    // Once a block is proved, `setup` has made all that it will.
    let new = home(&site, 2);
    let mut left: Vec<_> = homes.read_dir().unwrap().map(|entry| entry.unwrap().path()).collect();
    left.sort();
    assert_eq!(left, [new.clone(), new.with_added_extension("lock")]);
}

#[test]
fn a_home_stays_while_another_agent_may_use_it() {
    let site = Site::new("");
    let neighbour = agent(&site, "b", 1);
    let used = home(&site, 1);
    let homes = used.parent().unwrap();
    unused_for(&used, 31);
    drop(prune(&site, homes, "a", 2));
    assert!(used.exists());
    drop(neighbour);

    // An agent of the first release holds its lock, and lists nothing in it.
    let released = File::create(homes.with_file_name("agents/b/lock")).unwrap();
    released.lock().unwrap();
    unused_for(&used, 31);
    drop(prune(&site, homes, "a", 2));
    assert!(used.exists() && !mark(&used).exists());
}
