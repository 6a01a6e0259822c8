//! The daemons' side of systemd's notification socket.

use std::os::unix::net::UnixDatagram;

use crate::project;
use crate::support::process::PATIENCE;
use crate::support::{Process, Project, Server, Signal, blocks, until};

/// Plays systemd, with a watchdog of 200 ms.
struct Supervisor(UnixDatagram);

impl Supervisor {
    fn start(project: &Project, role: &str) -> (Self, Process) {
        let path = project.path(&format!("{role}.socket"));
        let socket = UnixDatagram::bind(&path).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        let mut command = project.command(role);
        command.env("NOTIFY_SOCKET", path).env("WATCHDOG_USEC", "200000");
        // The variable must name the daemon, whose id a shell knows before it becomes that.
        let mut shell = std::process::Command::new("sh");
        shell.args(["-c", r#"WATCHDOG_PID=$$ exec "$0" "$1""#]).arg(&project.binary).arg(role);
        shell.env_clear().envs(command.get_envs().filter_map(|(name, value)| Some((name, value?))));
        (Self(socket), project.start(shell.current_dir(project.path(""))))
    }

    fn hears(&self) -> String {
        let mut news = [0; 256];
        let length = self.0.recv(&mut news).unwrap();
        String::from_utf8_lossy(&news[..length]).into_owned()
    }
}

#[test]
fn the_watchdog_is_fed_through_an_outage_of_the_store() {
    for role in ["agent", "collector"] {
        let mut server = Server::new();
        let project = project(server.url());
        let (supervisor, _daemon) = Supervisor::start(&project, role);
        assert_eq!(supervisor.hears(), "READY=1\n");
        let hosts = project.run("status --json").success().json()["hosts"].take();
        assert_eq!(hosts[0]["role"], role, "it is ready only once it has joined");
        server.process.kill();
        // Six seconds of them, which outlasts both a request and a lease.
        (0..120).for_each(|_| assert_eq!(supervisor.hears(), "WATCHDOG=1\n"));
    }
}

#[test]
fn a_draining_agent_asks_for_time_until_its_proof_is_done() {
    let server = Server::new();
    let project = project(server.url());
    project.write("shared/hold", "");
    let _collector = project.daemon("collector");
    let (supervisor, mut agent) = Supervisor::start(&project, "agent");
    project.submit([1]);
    until("the proof to begin", || {
        supervisor.hears();
        project.path("shared/began").exists()
    });
    agent.signal(Signal::SIGTERM);
    until("word of the drain", || supervisor.hears().starts_with("STOPPING=1\n"));
    (0..3).for_each(|_| assert!(supervisor.hears().contains("EXTEND_TIMEOUT_USEC=60000000\n")));
    drop(supervisor);
    std::fs::remove_file(project.path("shared/hold")).unwrap();
    assert!(agent.wait().success());
    assert_eq!(blocks(&project.results(1)), [1]);
}

#[test]
fn a_daemon_that_cannot_join_is_never_ready() {
    let mut server = Server::new();
    server.process.kill();
    let project = project(server.url());
    let (supervisor, mut agent) = Supervisor::start(&project, "agent");
    assert_eq!(agent.wait().code(), Some(2));
    supervisor.0.set_nonblocking(true).unwrap();
    assert!(supervisor.0.recv(&mut [0; 256]).is_err());
}
