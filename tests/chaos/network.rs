//! Hosts in network namespaces, joined by a bridge, and nftables rules that drop their packets.
//!
//! The namespaces have no names, so the kernel removes each with its last process and open file.
//! `ip` and `nft` run only inside them, and nothing joins them to the machine's own network.

use std::fs::File;
use std::net::Ipv4Addr;
use std::os::fd::AsRawFd;
use std::process::Command;
use std::{panic, thread};

use nix::sched::{CloneFlags, setns, unshare};
use serde_json::Value;

struct Namespace(File);

impl Namespace {
    fn new() -> Self {
        let namespace = on_own_thread(|| {
            unshare(CloneFlags::CLONE_NEWNET).unwrap();
            Self(File::open("/proc/thread-self/ns/net").unwrap())
        });
        namespace.run("ip link set dev lo up");
        namespace
    }

    fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        on_own_thread(|| {
            setns(&self.0, CloneFlags::CLONE_NEWNET).unwrap();
            work()
        })
    }

    /// Runs a command inside, and gives its output.
    fn run(&self, line: &str) -> Vec<u8> {
        let words: Vec<_> = line.split_whitespace().collect();
        let output = self.enter(|| Command::new(words[0]).args(&words[1..]).output());
        let output =
            output.unwrap_or_else(|cause| panic!("{line}: {cause}; tests/run installs it"));
        assert!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
        output.stdout
    }
}

/// A namespace belongs to a thread, so the caller stays where it is.
fn on_own_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    let builder = thread::Builder::new().name(thread::current().name().unwrap_or("").to_owned());
    let ended = thread::scope(|scope| builder.spawn_scoped(scope, work).unwrap().join());
    ended.unwrap_or_else(|panic| panic::resume_unwind(panic))
}

/// The bridge. It has an address too, for the test's own commands.
pub(crate) struct Network(Namespace);

impl Network {
    pub(crate) fn new() -> Self {
        let namespace = Namespace::new();
        namespace.run("ip link add name switch up type bridge");
        namespace.run("ip address add 192.0.2.254/24 dev switch");
        Self(namespace)
    }

    /// The sockets and processes that `work` makes reach every host, and no rule applies to them.
    pub(crate) fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        self.0.enter(work)
    }

    /// Adds a host whose address ends in `number`.
    pub(crate) fn host(&self, number: u8) -> Host {
        let (namespace, address) = (Namespace::new(), Ipv4Addr::new(192, 0, 2, number));
        let path = format!("/proc/{}/fd/{}", std::process::id(), namespace.0.as_raw_fd());
        self.0.run(&format!(
            "ip link add name port{number} up master switch type veth peer name eth0 netns {path}"
        ));
        namespace.run(&format!("ip address add {address}/24 dev eth0"));
        namespace.run("ip link set dev eth0 up");
        namespace.run("nft add table ip cut");
        namespace.run("nft add chain ip cut input { type filter hook input priority 0 ; }");
        Host { address, namespace }
    }
}

pub(crate) struct Host {
    pub address: Ipv4Addr,
    namespace: Namespace,
}

impl Host {
    /// The processes that `work` starts run on this host.
    pub(crate) fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        self.namespace.enter(work)
    }

    /// Drops packets as they arrive, so that their sender gets no error.
    pub(crate) fn drop_packets_from(&self, sender: &Self) {
        let sender = sender.address;
        self.namespace.run(&format!("nft add rule ip cut input ip saddr {sender} counter drop"));
    }

    /// Removes its rules, and says how many packets they dropped.
    pub(crate) fn heal(&self) -> u64 {
        let listed = self.namespace.run("nft --json list chain ip cut input");
        self.namespace.run("nft flush chain ip cut input");
        let listed: Value = serde_json::from_slice(&listed).unwrap();
        let rules = listed["nftables"].as_array().unwrap().iter();
        let parts = rules.filter_map(|item| item["rule"]["expr"].as_array()).flatten();
        parts.filter_map(|part| part["counter"]["packets"].as_u64()).sum()
    }
}
