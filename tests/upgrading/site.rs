//! A fleet on three servers with roles, whose processes may be of either build.

use std::fs;
use std::process::Command;

use serde_json::{Value, json};

use crate::builds::{Build, from_script};
use crate::node::Node;
use crate::pipeline::{project, results_of, standing};
use crate::support::nats::{NEWEST, api};
use crate::support::{Process, Project, Ran, Server, Signal, until};

pub(crate) struct Site {
    pub project: Project,
    pub node: Node,
    pub servers: Vec<Server>,
}

/// An agent, a collector or the source.
pub(crate) struct Service {
    pub role: &'static str,
    pub name: &'static str,
    pub build: Build,
    pub process: Process,
}

impl Service {
    pub(crate) fn stop(&mut self) {
        assert!(self.process.is_running(), "the {} `{}` ended by itself", self.role, self.name);
        self.process.signal(Signal::SIGTERM);
        assert!(self.process.wait().success());
    }
}

impl Site {
    /// With the released roles.
    pub(crate) fn new() -> Self {
        Self::with_roles(&fs::read_to_string(from_script("PROOFMILL_RELEASE_ROLES")).unwrap())
    }

    pub(crate) fn with_roles(roles: &str) -> Self {
        let project = project();
        // A server will not start with an account's limit above the room on its disk.
        project.write("permissions.conf", roles.replace("max_file: 80G", "max_file: 1G"));
        let passwords =
            ["WORKER", "PRODUCER", "READER"].map(|user| format!("{user}_PASSWORD: pw\n"));
        project.write("passwords.conf", passwords.concat());
        // An include is relative to the server's own temporary folder.
        let roles = project.path("permissions.conf");
        let roles = roles.strip_prefix(std::env::temp_dir()).unwrap().display();
        let config = format!("jetstream {{}}\nno_auth_user: worker\ninclude \"../{roles}\"");
        let servers = Server::cluster_with(NEWEST, &config);
        Self { project: project.on(Server::urls(&servers)), node: Node::new(0), servers }
    }

    pub(crate) fn command(&self, build: Build, user: &str, words: &str) -> Command {
        let (usual, mut command) = (self.project.command(words), Command::new(build.binary()));
        command.args(usual.get_args()).current_dir(self.project.path("")).env_clear();
        command.envs(usual.get_envs().filter_map(|(name, value)| Some((name, value?))));
        command.env("NATS_USER", user).env("NATS_PASSWORD", "pw");
        command
    }

    pub(crate) fn run(&self, build: Build, user: &str, words: &str, input: &str) -> Ran {
        self.project.feed(&mut self.command(build, user, words), input).into()
    }

    /// The command line of a service. A source goes by the name of its queue.
    pub(crate) fn words(&self, role: &str, name: &str) -> String {
        match role {
            "source" => {
                format!("source --queue {name} --from 1 --poll 100ms --rpc {}", self.node.url)
            }
            "agent" => format!("agent --name {name} --slots 2"),
            _ => format!("{role} --name {name}"),
        }
    }

    pub(crate) fn start(&self, build: Build, role: &'static str, name: &'static str) -> Service {
        let mut process =
            self.project.start(&mut self.command(build, "worker", &self.words(role, name)));
        process.wait_for_log(if role == "source" { "source follows" } else { " serves [" });
        Service { role, name, build, process }
    }

    /// Reads the results for as long as it can.
    pub(crate) fn follower(&self, build: Build) -> Process {
        self.project.start(&mut self.command(build, "reader", "results --follow --reorgs"))
    }

    pub(crate) fn head(&self) -> usize {
        self.node.chain().branches.len() - 1
    }

    pub(crate) fn mine(&self, blocks: usize) {
        let branches = &mut self.node.chain().branches;
        branches.resize(branches.len() + blocks, *branches.last().unwrap());
    }

    /// Waits until `follower` has the results of all blocks but for the last few.
    #[track_caller]
    pub(crate) fn catch_up(&self, follower: &Process, lag: usize) {
        let enough = results_of(self.head() - lag);
        until("more results", || standing(&printed(follower)).len() >= enough);
    }

    pub(crate) fn format(&self) -> Value {
        self.run(Build::New, "reader", "status --json", "").success().json()["format"].take()
    }

    /// Each stream's settings and last message, and the number of results.
    pub(crate) fn streams(&self) -> [Value; 5] {
        ["rec", "blob", "out", "in", "trail"].map(|part| {
            let call = format!("STREAM.INFO.proofmill_compat_{part}");
            let info = api(&self.project.nats, &call, json!({}));
            let results = (part == "out").then_some(&info["state"]["messages"]);
            json!([info["config"], info["state"]["last_seq"], results])
        })
    }
}

/// The whole lines that a follower has printed so far.
pub(crate) fn printed(follower: &Process) -> Vec<Value> {
    let text = follower.stdout();
    let lines = text.split_inclusive('\n').filter(|line| line.ends_with('\n'));
    lines.map(|line| serde_json::from_str(line).unwrap()).collect()
}
