//! Standard error that nobody reads, as when a log shipper hangs or a terminal is paused.

use std::fs::File;
use std::io::{BufRead, BufReader, PipeReader, Write};
use std::os::fd::AsFd;
use std::process::{Child, Command};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::kill;
use nix::unistd::Pid;
use serde_json::Value;

use crate::rig::get;
use crate::support::nats::own_address;
use crate::support::{Project, Ran, Server, Signal, block_lines, eventually};

const PIPELINE: &str = "
name = 'noisy'
delivery = { lease = '60s', retry_backoff = '0s', max_attempts = 2 }
stage.prove = { input = 'blocks', output = 'proofs', command = ['./prove'] }
";

/// Runs a command on a terminal. Once its bars show, it pauses the terminal and opens the gate.
const PAUSED_TERMINAL: &str = r#"
import os, subprocess, sys, termios
screen, terminal = os.openpty()
run, shown = subprocess.Popen(sys.argv[1:], stderr=terminal), b""
while b"0/20   1 running" not in shown:
    shown += os.read(screen, 4096)
termios.tcflow(terminal, termios.TCOOFF)
open("shared/go", "w").close()
sys.exit(run.wait())
"#;

/// Each first attempt fails, and its output makes about 12 kB of log. Block 0 always fails.
fn project() -> Project {
    let project = Project::new(PIPELINE);
    let fail = "head -c 2000 /dev/zero | tr '\\0' '\\33'; exit 1";
    let body = format!("case $PROOFMILL_BLOCK-$PROOFMILL_ATTEMPT in 0-* | *-1) {fail} ;; esac");
    project.script("prove", &format!("{body}\ncp $in $out"));
    project
}

/// A process whose standard error the test holds.
struct Held(Child);

impl Held {
    /// On a pipe that is full from the start.
    fn on_full_pipe(project: &Project, words: &str) -> (Self, PipeReader) {
        let stdout = File::create(project.path("stdout")).unwrap();
        let (reader, mut writer) = std::io::pipe().unwrap();
        while poll(&mut [PollFd::new(writer.as_fd(), PollFlags::POLLOUT)], PollTimeout::ZERO)
            == Ok(1)
        {
            writer.write_all(&[b'\n'; 4096]).unwrap();
        }
        (Self(project.command(words).stdout(stdout).stderr(writer).spawn().unwrap()), reader)
    }

    fn terminate(&self) {
        kill(Pid::from_raw(self.0.id() as i32), Signal::SIGTERM).unwrap();
    }

    fn exit_code(&mut self) -> Option<i32> {
        eventually("its exit", || self.0.try_wait().unwrap()).code()
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        self.0.kill().and_then(|()| self.0.wait()).unwrap();
    }
}

#[test]
fn an_agent_proves_on_and_counts_the_lines_that_it_drops() {
    let server = Server::new();
    let (project, address) = (project().on(server.url()), format!("{}:9464", own_address()));
    let words = format!("agent --log-format json --metrics {address}");
    let (mut agent, stderr) = Held::on_full_pipe(&project, &words);
    project.submit(1..=120);
    project.results(120);
    let dropped = || {
        let page = get(&address, "/metrics").unwrap().1;
        let line = page.lines().find(|line| line.starts_with("proofmill_log_lines_dropped_total"));
        line.unwrap().rsplit(' ').next().unwrap().parse::<usize>().unwrap()
    };
    let before = dropped();

    let lines = BufReader::new(stderr).lines().map(Result::unwrap).filter(|line| !line.is_empty());
    let mut messages = lines.map(|line| {
        serde_json::from_str::<Value>(&line).unwrap()["message"].as_str().unwrap().to_owned()
    });
    let notice = messages.find(|message| message.starts_with("dropped ")).unwrap();
    let told = notice.split(' ').nth(1).unwrap().parse().unwrap();
    assert!(before > 0 && (before..=dropped()).contains(&told), "{before}: {notice}");
    agent.terminate();
    assert!(messages.filter(|message| message.starts_with("proved in")).count() > 50);
    assert_eq!(agent.exit_code(), Some(0));
}

#[test]
fn daemons_and_runs_exit_while_the_pipe_is_stalled() {
    let server = Server::new();
    let project = project().on(server.url());
    project.write("blocks.json", "1 2 0");
    let (mut agent, _stalled) = Held::on_full_pipe(&project, "agent");
    project.submit([1]);
    project.results(1);
    agent.terminate();
    assert_eq!(agent.exit_code(), Some(0));

    let (mut run, _stalled) = Held::on_full_pipe(&project, "run pipeline.toml --input blocks.json");
    assert_eq!((run.exit_code(), project.lines("stdout").len()), (Some(1), 2));
}

#[test]
fn a_reader_that_lags_still_gets_the_final_error() {
    let project = project();
    project.write("blocks.json", block_lines(0..30));
    let (mut run, stderr) = Held::on_full_pipe(&project, "run pipeline.toml --input blocks.json");
    let slowly = |line| {
        std::thread::sleep(std::time::Duration::from_millis(40));
        line
    };
    let lines = BufReader::new(stderr).lines().map(Result::unwrap).filter(|line| !line.is_empty());
    let lines: Vec<_> = lines.map(slowly).collect();
    assert_eq!(lines.iter().filter(|line| line.contains("to be tried again")).count(), 30);
    assert!(lines.last().unwrap().starts_with("error: the run cannot finish"));
    assert_eq!(run.exit_code(), Some(1));
}

#[test]
fn a_run_finishes_while_the_terminal_with_its_progress_bars_is_paused() {
    let project = project();
    let gate = "until [ -e shared/go ]; do [ -d shared ]; sleep 0.05; done";
    project.script("prove", &format!("{gate}\n[ $PROOFMILL_ATTEMPT = 2 ]; cp $in $out"));
    project.write("blocks.json", block_lines(1..=20));
    let run = project.command("run pipeline.toml --input blocks.json --slots 1");
    let mut terminal = Command::new("python3");
    terminal.args(["-c", PAUSED_TERMINAL]).arg(run.get_program()).args(run.get_args());
    terminal.current_dir(project.path("")).env("TERM", "xterm");
    assert_eq!(Ran::from(project.start(&mut terminal)).success().json_lines().len(), 20);
}
