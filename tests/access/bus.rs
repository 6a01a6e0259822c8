//! Agents whose roles, like those of the first release, do not allow the bus.

use nix::sys::signal::Signal;

use crate::site::{READER, Site, WORKER, with_permissions};
use crate::support::nats::{NEWEST, request};
use crate::support::{Server, block_lines, until};

const BUS: &str = r#", "proofmill.*.bus.>""#;

/// Starts a server whose own file holds the roles, without the bus. Gives the settings with it, too.
fn without_the_bus(more: &str) -> (Server, String) {
    with_permissions(|config| {
        let (_, included) = config.split_once("include \"../").unwrap();
        let folder = std::env::temp_dir().join(included.split_once('/').unwrap().0);
        let read = |name| std::fs::read_to_string(folder.join(name)).unwrap();
        let roles =
            read("permissions.conf").replace("include passwords.conf", &read("passwords.conf"));
        assert!(roles.contains(BUS));
        (Server::with(NEWEST, &format!("{more}\n{}", roles.replace(BUS, ""))), roles)
    })
}

fn proves(site: &Site, blocks: std::ops::RangeInclusive<u64>, login: &[(&str, &str)]) {
    site.run("submit", login, &block_lines(blocks.clone())).success();
    site.run(&format!("results --count {} --timeout 100s", blocks.end()), login, "").success();
}

#[test]
fn each_agent_schedules_for_itself_until_the_new_roles_are_installed() {
    let (server, roles) = without_the_bus("jetstream {}");
    let site = Site::on(server, "");
    let mut agents = ["a", "b"].map(|name| site.agent(&format!("--name {name}"), &WORKER));
    agents
        .iter_mut()
        .for_each(|agent| agent.wait_for_log("schedules for itself alone: install the roles"));
    proves(&site, 1..=10, &WORKER);
    let status = site.run("status", &READER, "").success().stdout;
    assert!(
        status.contains("No scheduler is up, so each agent claims tasks for itself."),
        "{status}"
    );

    let file = site.server.folder().join("nats.conf");
    let config = std::fs::read_to_string(&file).unwrap().replace(&roles.replace(BUS, ""), &roles);
    std::fs::write(file, config).unwrap();
    site.server.process.signal(Signal::SIGHUP);
    until("an election", || site.run("status --json", &READER, "").json()["standby"].is_string());
    proves(&site, 11..=20, &WORKER);
}

#[test]
fn an_agent_whose_leaf_link_drops_the_bus_in_silence_says_so_and_works() {
    let (hub, _) =
        without_the_bus("jetstream { domain: hub }\nleafnodes { listen: \"ADDRESS:7422\" }");
    let behind_a_leaf = || {
        let leaf = Server::leaf(NEWEST, hub.address, &format!("worker:{}@", WORKER[1].1), "");
        until("the link", || {
            request(&leaf.url(), "$JS.hub.API.STREAM.INFO.none", [String::new()])[0].is_some()
        });
        Site::on(leaf, "[delivery]\nlease = '3s'")
    };
    let (here, there, domain) = (behind_a_leaf(), behind_a_leaf(), [("NATS_DOMAIN", "hub")]);
    let mut collector = there.project.start(&mut there.command("collector --name c", &domain));
    collector.wait_for_log("this process is the scheduler");
    let mut agent = here.agent("", &domain);
    agent.wait_for_log("the scheduler `c` is alive and does not answer");
    proves(&here, 1..=3, &domain);
}
