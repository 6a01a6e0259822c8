//! A project on a server that asks who is there.

use std::fs;
use std::path::Path;
use std::process::Command;

use async_nats::{Client, ConnectOptions};
use tempfile::TempDir;

use crate::support::nats::NEWEST;
use crate::support::{Process, Project, Ran, Server};

/// Every password and token holds this.
pub(crate) const SECRET: &str = "s3cr3t";
pub(crate) const PIPELINE: &str = r#"
name = "p"
[class.tagged]
gpus = 0
tags = ["special"]
[stage.prove]
input = "blocks"
output = "proofs"
command = ["./prove"]
"#;

pub(crate) type Variables<'a> = &'a [(&'a str, &'a str)];

pub(crate) struct Site {
    pub project: Project,
    pub server: Server,
    /// What no command may print.
    pub secrets: Vec<String>,
}

impl Site {
    pub(crate) fn new(config: &str) -> Self {
        Self::on(Server::with(NEWEST, &format!("jetstream {{}}\n{config}")), "")
    }

    pub(crate) fn on(server: Server, more: &str) -> Self {
        let project = Project::new(&format!("{PIPELINE}{more}")).on(server.url());
        project.script("prove", "cp $in $out");
        Self { project, server, secrets: vec![SECRET.to_owned()] }
    }

    /// With the shipped permissions. `more` is added to the pipeline file.
    pub(crate) fn with_roles(version: &str, more: &str) -> Self {
        Self::on(with_permissions(|config| Server::with(version, config)), more)
    }

    pub(crate) fn command(&self, words: &str, variables: Variables) -> Command {
        let mut command = self.project.command(words);
        command.envs(variables.iter().copied());
        command
    }

    #[track_caller]
    pub(crate) fn run(&self, words: &str, variables: Variables, input: &str) -> Ran {
        let ran = Ran::from(self.project.feed(&mut self.command(words, variables), input));
        self.assert_discreet(&format!("{}{}", ran.stdout, ran.stderr));
        ran
    }

    #[track_caller]
    pub(crate) fn agent(&self, words: &str, variables: Variables) -> Process {
        let mut agent = self.project.start(&mut self.command(&format!("agent {words}"), variables));
        agent.wait_for_log(" serves [");
        agent
    }

    /// A task can be stored with these variables, and the fullest log shows no secret.
    #[track_caller]
    pub(crate) fn admits(&self, variables: Variables) {
        self.run("submit --again --log trace", variables, "1").failure(0, "Submitted 1 task");
    }

    /// `submit` ends with one line that holds `text`, and the fullest log shows no secret.
    #[track_caller]
    pub(crate) fn refuses(&self, variables: Variables, text: &str) {
        let ran = self.run("submit", variables, "1").failure(2, text);
        assert_eq!(ran.stderr.lines().count(), 1, "{}", ran.stderr);
        self.run("submit --log trace", variables, "1").failure(2, text);
    }

    #[track_caller]
    pub(crate) fn assert_discreet(&self, text: &str) {
        assert!(self.secrets.iter().all(|secret| !text.contains(secret)), "a secret is in {text}");
    }

    /// A plain client.
    pub(crate) async fn client(&self, [(_, user), (_, password)]: [(&str, &str); 2]) -> Client {
        let options = ConnectOptions::with_user_and_password(user.into(), password.into());
        let options =
            options.custom_inbox_prefix(if user == "reader" { "_READER" } else { "_INBOX" });
        options.connect(self.server.url()).await.unwrap()
    }
}

pub(crate) const WORKER: [(&str, &str); 2] =
    [("NATS_USER", "worker"), ("NATS_PASSWORD", "w-s3cr3t")];
pub(crate) const OPERATOR: [(&str, &str); 2] =
    [("NATS_USER", "operator"), ("NATS_PASSWORD", "o-s3cr3t")];
pub(crate) const PRODUCER: [(&str, &str); 2] =
    [("NATS_USER", "producer"), ("NATS_PASSWORD", "p-s3cr3t")];
pub(crate) const READER: [(&str, &str); 2] =
    [("NATS_USER", "reader"), ("NATS_PASSWORD", "r-s3cr3t")];

/// Has `start` start servers, from settings that include the shipped file.
pub(crate) fn with_permissions<T>(start: impl FnOnce(&str) -> T) -> T {
    with_passwords_for(&[WORKER, OPERATOR, PRODUCER, READER], start)
}

pub(crate) fn with_passwords_for<T>(
    roles: &[[(&str, &str); 2]],
    start: impl FnOnce(&str) -> T,
) -> T {
    let folder = TempDir::new().unwrap();
    let shipped = Path::new(env!("CARGO_MANIFEST_DIR")).join("systemd/nats/permissions.conf");
    // A server will not start with an account's limit above the room on its disk.
    let text = fs::read_to_string(shipped).unwrap().replace("max_file: 80G", "max_file: 100M");
    fs::write(folder.path().join("permissions.conf"), text).unwrap();
    let passwords = roles.iter().map(|[(_, user), (_, password)]| {
        format!("{}_PASSWORD: \"{password}\"\n", user.to_uppercase())
    });
    fs::write(folder.path().join("passwords.conf"), passwords.collect::<String>()).unwrap();
    // An include is relative to the server's own temporary folder.
    let name = folder.path().file_name().unwrap().display();
    start(&format!("jetstream {{}}\ninclude \"../{name}/permissions.conf\""))
}
