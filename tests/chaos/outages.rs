//! The store goes away. Proofs go on, and nobody is taken for dead.

use std::fs;
use std::path::Path;
use std::thread::sleep;
use std::time::Duration;

use crate::fleet::{Fleet, LEASE, RECORDS, assert_all_alive, together};
use crate::support::nats::{NEWEST, OLDEST};
use crate::support::{Process, Server, Signal, until};

/// One proof ends during the fault, one outlasts it by a lease, and many are on their way when it strikes.
fn survives(
    mut fleet: Fleet,
    mut members: [Process; 4],
    strike: impl FnOnce(&mut Fleet),
    mend: impl FnOnce(&mut Fleet),
) {
    let (during, after) = (fleet.gate(1), fleet.gate(40));
    fleet.project.submit([1, 40]);
    fleet.start_of(1, 1);
    fleet.start_of(40, 1);
    fleet.project.submit(2..40);
    strike(&mut fleet);
    during.open();
    mend(&mut fleet);

    fleet.project.results(39);
    sleep(LEASE + Duration::from_secs(1));
    after.open();
    fleet.ends_with(40);
    fleet.assert_each_ran_once(40);
    assert_all_alive(&mut members);
}

fn signal_all(servers: &[Server], signal: Signal) {
    servers.iter().for_each(|server| server.process.signal(signal));
}

fn kill_all(fleet: &mut Fleet) {
    fleet.servers.iter_mut().for_each(|server| server.process.kill());
}

fn restart_all(fleet: &mut Fleet) {
    fleet.servers.iter_mut().for_each(Server::restart);
}

#[test]
fn the_whole_cluster_is_paused_for_5_10_and_20_seconds() {
    together([5, 10, 20], |seconds| {
        let fleet = Fleet::new("");
        let members = fleet.members();
        let resume = |fleet: &mut Fleet| {
            sleep(Duration::from_secs(seconds));
            signal_all(&fleet.servers, Signal::SIGCONT);
        };
        survives(fleet, members, |fleet| signal_all(&fleet.servers, Signal::SIGSTOP), resume);
    });
}

#[test]
fn the_whole_cluster_is_killed_and_restarted() {
    together([OLDEST, NEWEST], |version| {
        let fleet = Fleet::on(Server::cluster(version), "");
        let members = fleet.members();
        let restart = |fleet: &mut Fleet| {
            sleep(LEASE);
            restart_all(fleet);
        };
        survives(fleet, members, kill_all, restart);
    });
}

/// Keeps the test's own commands away from a server that is gone.
fn avoid(fleet: &mut Fleet, gone: usize) {
    fleet.project.nats = [1, 2].map(|step| fleet.servers[(gone + step) % 3].url()).join(",");
}

/// An agent `a` that starts out on `server`, and three members that start out elsewhere.
fn members_with_one_on(fleet: &mut Fleet, server: usize) -> [Process; 4] {
    fleet.project.nats = fleet.servers[server].url();
    let a = fleet.agent("a", 4);
    avoid(fleet, server);
    [a, fleet.agent("b", 4), fleet.collector("c"), fleet.collector("d")]
}

fn leader(fleet: &Fleet) -> usize {
    fleet.project.run("adopt").success();
    Server::leader(&fleet.servers, RECORDS)
}

#[test]
fn one_server_is_lost_for_good() {
    #[derive(Debug, PartialEq)]
    enum Victim {
        Leader,
        Follower,
    }
    let cases = [
        (Victim::Leader, Signal::SIGKILL),
        (Victim::Leader, Signal::SIGSTOP),
        (Victim::Follower, Signal::SIGSTOP),
    ];
    together(cases, |(victim, signal)| {
        let mut fleet = Fleet::new("");
        let victim = (leader(&fleet) + usize::from(victim == Victim::Follower)) % 3;
        let members = members_with_one_on(&mut fleet, victim);
        survives(fleet, members, |fleet| fleet.servers[victim].process.signal(signal), |_| {});
    });
}

#[test]
fn an_agent_leaves_a_server_that_is_cut_off_from_its_cluster() {
    let mut fleet = Fleet::new("");
    let (agent, _collector) = (fleet.agent("a", 4), fleet.collector("c"));
    let config = fleet.servers[0].folder().join("nats.conf");
    let routes = fs::read_to_string(&config).unwrap();
    fs::write(&config, routes.replacen(":6222", ":6223", 1).replace(":6222", ":6224")).unwrap();
    kill_all(&mut fleet);
    fleet.servers[0].restart();
    until("the agent to meet the lone server", || {
        agent.stderr().contains("temporarily unavailable")
    });
    fleet.servers[1..].iter_mut().for_each(Server::restart);

    avoid(&mut fleet, 0);
    fleet.project.submit(1..=5);
    fleet.ends_with(5);
}

pub(crate) fn holds_a_proof(folder: &Path) -> bool {
    fs::read_dir(folder).into_iter().flatten().flatten().any(|entry| {
        entry.path().extension().is_some_and(|end| end == "proof") || holds_a_proof(&entry.path())
    })
}

#[test]
fn a_proof_that_ends_in_an_outage_outlasts_a_crash_of_its_agent() {
    let mut fleet = Fleet::new("");
    fleet.attach(1 << 20);
    let (mut agent, _collector, gate) = (fleet.agent("a", 1), fleet.collector("c"), fleet.gate(1));
    fleet.project.submit([1]);
    fleet.start_of(1, 1);
    kill_all(&mut fleet);
    gate.open();
    until("the proof to be on disk", || holds_a_proof(&fleet.project.state()));
    agent.kill();
    restart_all(&mut fleet);

    let _agent = fleet.agent("a", 1);
    let id = fleet.ends_with(1)[0]["id"].as_str().unwrap().to_owned();
    fleet.assert_each_ran_once(1);
    assert!(!holds_a_proof(&fleet.project.state()));
    fleet.project.run("results --attachments saved").success();
    let saved = fs::read_dir(fleet.project.path(&format!("saved/{id}"))).unwrap();
    let saved: Vec<_> = saved.map(|file| fs::read(file.unwrap().path()).unwrap()).collect();
    assert!(!saved.is_empty() && saved.iter().all(|bytes| *bytes == vec![7; 1 << 20]));
}
