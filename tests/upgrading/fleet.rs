//! A fleet that the release made is upgraded host by host, while blocks keep coming.

use std::thread::sleep;
use std::time::{Duration, Instant};

use serde_json::Value;

use crate::builds::Build::{self, New, Released};
use crate::pipeline::{assert_proved_once, assert_released};
use crate::site::{Service, Site, printed};
use crate::support::{Process, eventually, until};
use crate::unfinished::{all_results, block_lines};

/// The blocks that are under way at any time.
const BACKLOG: usize = 4;
/// Five leases. The format moves after three.
const LONG_ENOUGH_TO_MOVE: Duration = Duration::from_secs(25);
const NEWER_FORMAT: &str = "has format version 2";

const SOURCE: (&str, &str) = ("source", "blocks");
const HOST_A: [(&str, &str); 3] = [("agent", "a"), ("collector", "a"), SOURCE];
const HOST_B: [(&str, &str); 2] = [("collector", "b"), ("agent", "b")];
const HOST_C: [(&str, &str); 1] = [("agent", "c")];

struct Fleet {
    services: Vec<Service>,
    follower: Process,
    /// The blocks that a reorg has replaced.
    replaced: Vec<usize>,
    site: Site,
}

impl Fleet {
    fn released(site: Site) -> Self {
        let all = [&HOST_A[..], &HOST_B, &HOST_C].concat();
        let services = all.iter().map(|(role, name)| site.start(Released, role, name)).collect();
        let fleet = Self { services, follower: site.follower(New), replaced: Vec::new(), site };
        fleet.site.mine(BACKLOG);
        fleet.work();
        fleet
    }

    fn work(&self) {
        self.site.mine(2);
        self.site.catch_up(&self.follower, BACKLOG);
    }

    /// Restarts each service in turn, and waits until it has done some of the work.
    fn restart(&mut self, which: &[(&str, &str)], build: Build) {
        for &wanted in which {
            let at = self.services.iter().position(|it| (it.role, it.name) == wanted).unwrap();
            let Service { role, name, .. } = self.services[at];
            self.site.mine(2);
            self.services[at].stop();
            self.services[at] = self.site.start(build, role, name);
            let sign = match role {
                "agent" => "proved in",
                "source" => "submitted",
                _ => " serves [",
            };
            until(&format!("the {role} `{name}` to work"), || {
                self.work();
                self.services[at].process.stderr().contains(sign)
            });
            if self.services.iter().any(|service| service.build == Released) {
                self.assert_held_back();
            }
        }
    }

    /// `status` names exactly the released services, and the release can still read everything.
    fn assert_held_back(&self) {
        let format = self.site.format();
        assert_eq!([&format["version"], &format["newest"]], [1, 2], "{format}");
        let text = |value: &Value| value.as_str().unwrap().to_owned();
        let named = format["held_back_by"].as_array().unwrap().iter();
        let mut named: Vec<_> = named.map(|it| (text(&it["role"]), text(&it["name"]))).collect();
        let released = self.services.iter().filter(|service| service.build == Released);
        let mut released: Vec<_> = released.map(|it| (it.role.into(), it.name.into())).collect();
        named.sort();
        released.sort();
        assert_eq!(named, released);
        for holder in format["held_back_by"].as_array().unwrap() {
            assert!(holder["role"] == "source" || holder["version"] == "0.1.0", "{holder}");
        }
        for command in ["status", "explain 1", "dead list --all"] {
            self.site.run(Released, "reader", command, "").success();
        }
    }

    fn assert_stays_held_back(&self) {
        let began = Instant::now();
        while began.elapsed() < LONG_ENOUGH_TO_MOVE {
            self.work();
            sleep(Duration::from_secs(2));
        }
        self.assert_held_back();
    }

    /// Replaces the last three blocks, which splits a batch.
    fn reorg(&mut self) {
        self.site.catch_up(&self.follower, 0);
        let head = self.site.head();
        self.replaced.extend(head - 2..=head);
        self.site.node.mine(head - 2, head + 2, self.replaced.len() as u64);
        self.site.catch_up(&self.follower, 0);
        self.site.mine(BACKLOG);
    }
}

/// With nothing else running, so that any write would show.
fn assert_the_release_stops_and_changes_nothing(site: &Site) {
    let before = site.streams();
    let services = HOST_A.map(|(role, name)| site.words(role, name));
    let commands = ["submit", "cancel --from-block 1", "adopt", "drain a", "status", "results"];
    for words in services.iter().map(String::as_str).chain(commands) {
        let ran = site.run(Released, "worker", words, "1");
        assert!(ran.code == Some(2) && ran.stderr.contains(NEWER_FORMAT), "{words}: {ran:#?}");
        assert_eq!(site.streams(), before, "after {words}");
    }
}

#[test]
fn a_loaded_fleet_upgrades_host_by_host_and_then_moves_to_the_new_format() {
    let mut fleet = Fleet::released(Site::new());
    let mut old_follower = fleet.site.follower(Released);
    fleet.assert_held_back();
    fleet.restart(&HOST_B, New);
    fleet.reorg();
    fleet.restart(&HOST_A, New);
    fleet.reorg();

    // A rollback, to a binary that must read what the new one wrote.
    fleet.restart(&HOST_A, Released);
    fleet.restart(&HOST_A, New);

    // One agent is enough to hold the format back, and so is the source.
    fleet.assert_stays_held_back();
    fleet.restart(&[SOURCE], Released);
    fleet.restart(&HOST_C, New);
    fleet.assert_stays_held_back();
    let before_the_move = printed(&fleet.follower).len();
    until("the released reader to keep up", || printed(&old_follower).len() >= before_the_move);

    fleet.restart(&[SOURCE], New);
    let format = eventually("the move", || {
        fleet.work();
        Some(fleet.site.format()).filter(|format| format["version"] == 2)
    });
    assert_eq!(format["held_back_by"], Value::Array(Vec::new()));
    fleet.reorg();
    fleet.site.catch_up(&fleet.follower, 0);
    fleet.services.iter_mut().for_each(Service::stop);
    assert!(old_follower.is_running() || old_follower.stderr().contains(NEWER_FORMAT));

    let Fleet { site, follower, replaced, .. } = &fleet;
    assert_the_release_stops_and_changes_nothing(site);

    // A producer is a plain client, and needs no upgrade.
    site.mine(2);
    let last = site.head();
    let blocks = block_lines(&site.node.chain(), last - 1..=last);
    site.run(Released, "producer", "submit --as-producer", &blocks).success();
    let _members = [site.start(New, "agent", "a"), site.start(New, "collector", "a")];

    let results = all_results(&site.project, last);
    assert_released(&site.project, &results, &site.node.chain());
    assert_proved_once(&site.project, last, replaced);
    site.catch_up(follower, 0);
    assert_eq!(printed(follower), results);
    assert!(results.starts_with(&printed(&old_follower)));
    assert_eq!(site.project.run("dead list --all --json").success().stdout.trim(), "[]");
    for log in site.servers.iter().map(|server| server.process.stderr()) {
        let denied = log.lines().find(|line| line.contains("Violation") && !line.contains(".bus."));
        assert_eq!(denied, None, "the released roles denied more than the bus");
    }
}

#[test]
fn under_the_new_roles_released_agents_work_beside_the_scheduler() {
    let mut fleet =
        Fleet::released(Site::with_roles(include_str!("../../systemd/nats/permissions.conf")));
    let scheduler = |fleet: &Fleet| {
        fleet.site.run(New, "reader", "status --json", "").json()["scheduler"].take()
    };
    assert_eq!(scheduler(&fleet), Value::Null);
    fleet.restart(&HOST_B, New);
    assert_eq!(scheduler(&fleet), "b");
    // Each of these is seen to prove something.
    fleet.restart(&HOST_C, Released);
    fleet.reorg();
    fleet.restart(&[("agent", "a")], New);
    fleet.site.catch_up(&fleet.follower, 0);

    let Fleet { site, replaced, services, .. } = &fleet;
    assert_released(&site.project, &all_results(&site.project, site.head()), &site.node.chain());
    assert_proved_once(&site.project, site.head(), replaced);
    assert!(services.iter().all(|it| !it.process.stderr().contains("for itself alone")));
}
