use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use nix::mount::{MsFlags, mount};
use proofmill_sandbox::{Error, Exit, Host, Mode, Spec, Stuck};

use crate::support::*;

const LONG: Duration = Duration::from_secs(100);

#[tokio::test]
async fn a_daemon_ends_with_its_prover() {
    need_root!();
    for (mode, survivors) in [(Mode::Off, 1), (Mode::Required, 0)] {
        let (rig, sleeper) = (Rig::new(mode).await, Sleeper::new());
        let script = format!("{sleeper} & setsid --fork {sleeper}; read <&3");
        let command = proofmill_sandbox::Command { channel: true, ..shell(&script) };
        let mut process = rig.spawn(&Spec::default(), command).await;
        sleeper.until_there_are(2).await;
        drop(process.take_channel());
        finish(&process).await;
        let left = sleeper.pids();
        left.iter().copied().for_each(kill);
        assert_eq!(left.len(), survivors);
    }
}

#[tokio::test]
async fn every_process_gets_sigterm_and_its_grace() {
    for mode in [Mode::Auto, Mode::Off] {
        let rig = Rig::new(mode).await;
        // The shell dies at once, and its child saves its work only after that.
        let script = r#"perl -e '$| = 1; $shell = getppid;
            $SIG{TERM} = sub { select(undef, undef, undef, 0.01) while getppid == $shell; print "saved"; exit };
            print "ready "; sleep 1 while 1' & wait"#;
        let process = start(&rig.host, &Spec::default(), script).await;
        until_it_says(&process, "ready").await;
        assert_eq!(process.stop(LONG).await.unwrap().exit, Exit::Signal(15));
        assert_eq!(process.tail(), "ready saved");
    }
}

#[tokio::test]
async fn what_ignores_sigterm_is_killed() {
    for mode in [Mode::Auto, Mode::Off] {
        let (rig, sleeper) = (Rig::new(mode).await, Sleeper::new());
        let script = format!("trap '' TERM; {sleeper} & {sleeper} & wait");
        let process = start(&rig.host, &Spec::default(), &script).await;
        sleeper.until_there_are(2).await;
        assert!(tokio::time::timeout(Duration::from_millis(10), process.wait()).await.is_err());
        let report = process.stop(Duration::from_millis(50)).await.unwrap();
        assert_eq!((report.exit, sleeper.pids()), (Exit::Signal(9), vec![]));
        assert_eq!(process.wait().await, Ok(report));
    }
}

#[tokio::test]
async fn dropping_kills_and_closing_leaves_nothing() {
    need_root!();
    let (rig, sleeper) = (Rig::new(Mode::Required).await, Sleeper::new());
    let dropped = start(&rig.host, &Spec::default(), &sleeper.to_string()).await;
    let cgroups = cgroups_of(sleeper.until_there_are(1).await[0]);
    assert!(!cgroups.is_empty());
    drop(dropped);
    until("its cgroups are gone", || !cgroups.iter().any(|cgroup| cgroup.exists())).await;

    let running = start(&rig.host, &Spec::default(), &sleeper.to_string()).await;
    sleeper.until_there_are(1).await;
    rig.host.close().await.unwrap();
    assert!(sleeper.pids().is_empty());
    assert!(!cgroups.iter().any(|cgroup| cgroup.parent().unwrap().exists()));
    assert!(!rig.path("work/agents/test/scratch").exists());
    assert_eq!(finish(&running).await.report.exit, Exit::Signal(9));
    assert!(rig.host.sandbox(&Spec::default()).await.is_err());
}

/// An agent in a process of its own, that runs one prover until it is killed.
struct Agent(std::process::Child);

impl Agent {
    fn start(folder: &Path, mode: Mode, script: &str) -> Self {
        let mut command = again(folder);
        command.env("MODE", mode.to_string()).env("SCRIPT", script);
        Self(command.stdout(std::process::Stdio::null()).spawn().expect("the test runs again"))
    }

    async fn serve(folder: &Path) {
        let [mode, script] = ["MODE", "SCRIPT"].map(|name| std::env::var(name).expect(name));
        let host = Host::open(config(mode.parse().expect("a mode"), folder)).await;
        run(&host.expect("a host"), &Spec::default(), &script).await;
    }
}

impl Drop for Agent {
    fn drop(&mut self) {
        self.0.kill().and_then(|()| self.0.wait()).expect("the agent dies");
    }
}

fn status(pid: i32, key: &str) -> String {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).expect("it lives");
    status.lines().find_map(|line| line.strip_prefix(key)?.strip_prefix(":\t")).expect(key).into()
}

fn parent_of(pid: i32) -> i32 {
    status(pid, "PPid").parse().expect("a number")
}

async fn kill_launcher_of(init: i32) {
    let launcher = parent_of(init);
    kill(launcher);
    until("the launcher has died", || parent_of(init) != launcher).await;
}

fn signal(pid: i32, signal: nix::sys::signal::Signal) {
    nix::sys::signal::kill(nix::unistd::Pid::from_raw(pid), signal).expect("it lives");
}

#[tokio::test]
async fn provers_die_with_a_killed_agent() {
    if let Some(folder) = role() {
        return Agent::serve(&folder).await;
    }
    for (mode, prefix) in [(Mode::Auto, "setsid"), (Mode::Off, "")] {
        let (folder, sleeper) = (closed_folder(), Sleeper::new());
        let agent = Agent::start(folder.path(), mode, &format!("{prefix} {sleeper} & {sleeper}"));
        let cgroups = cgroups_of(sleeper.until_there_are(2).await[0]);
        drop(agent);
        sleeper.until_there_are(0).await;
        let trees: Vec<_> = cgroups.iter().filter_map(|cgroup| cgroup.parent()).collect();
        until("its cgroups are gone", || !trees.iter().any(|tree| tree.exists())).await;
    }
}

#[tokio::test]
async fn a_restart_clears_its_own_remains_and_no_others() {
    if let Some(folder) = role() {
        return Agent::serve(&folder).await;
    }
    need_root!();
    let (ours, theirs) = (Sleeper::new(), Sleeper::new());
    // One neighbour shares the name, and the other the work folder.
    let namesake = Rig::new(Mode::Required).await;
    let sharer = Rig::with(Mode::Required, |config| config.name = "test-2".into()).await;
    let folder = sharer.path("");
    let mut neighbours = Vec::new();
    for rig in [&namesake, &sharer] {
        let script = format!("touch proof; {theirs}; :");
        let sandbox = rig.host.sandbox(&Spec::default()).await.unwrap();
        neighbours.push((sandbox.spawn(shell(&script)).await.unwrap(), sandbox));
    }
    let agent = Agent::start(&folder, Mode::Required, &format!("touch left; exec {ours}"));
    let (prover, others) = (ours.until_there_are(1).await[0], theirs.until_there_are(2).await);
    let cgroups = cgroups_of(prover);
    let scratch = fs::read_link(format!("/proc/{prover}/cwd")).unwrap();
    let refused = Host::open(config(Mode::Required, &folder)).await;
    assert!(matches!(refused, Err(Error::InUse { .. })), "{refused:?}");

    // With its helpers stopped and killed, nothing but the restart can end the prover.
    let init = parent_of(prover);
    kill_launcher_of(init).await;
    signal(init, nix::sys::signal::SIGSTOP);
    until("the init has stopped", || status(init, "State").starts_with('T')).await;
    drop(agent);
    assert!(scratch.join("left").exists() && ours.pids() == [prover]);
    let restarted = Host::open(config(Mode::Required, &folder)).await;
    let left = ours.pids();
    assert!(status(init, "State").starts_with('T'), "the init woke, and did the work");
    signal(init, nix::sys::signal::SIGCONT);

    assert!(restarted.is_ok() && left.is_empty() && !scratch.exists(), "{restarted:?}");
    assert!(!cgroups.iter().any(|cgroup| cgroup.parent().unwrap().exists()));
    assert_eq!(theirs.pids(), others);
    assert!(neighbours.iter().all(|(_, sandbox)| sandbox.scratch().open("proof").is_ok()));
}

#[tokio::test]
async fn the_loss_of_a_helper_costs_at_most_one_prover() {
    let (rig, sleeper) = (Rig::new(Mode::Auto).await, Sleeper::new());
    let process = start(&rig.host, &Spec::default(), &format!("exec {sleeper}")).await;
    let init = parent_of(sleeper.until_there_are(1).await[0]);
    kill_launcher_of(init).await;
    for _ in 0..3 {
        assert!(rig.run(&Spec::default(), "true").await.succeeded());
    }
    assert_eq!(sleeper.pids().len(), 1);
    kill(init);
    assert_eq!(finish(&process).await.report.exit, Exit::Signal(9));
    sleeper.until_there_are(0).await;
}

/// A v1 freezer cgroup below the test's own. Its members outlast SIGKILL, as in a hung driver.
struct Freezer(PathBuf);

impl Freezer {
    fn hold(pid: i32) -> std::io::Result<Self> {
        mount(Some("cgroup"), "/mnt", Some("cgroup"), MsFlags::empty(), Some("freezer"))?;
        let table = fs::read_to_string("/proc/self/cgroup")?;
        let own = table.lines().find_map(|line| Some(line.split_once(":freezer:")?.1));
        let freezer = Self(format!("/mnt{}/proofmill-test-{pid}", own.unwrap_or("")).into());
        fs::create_dir(&freezer.0)?;
        fs::write(freezer.0.join("cgroup.procs"), pid.to_string())?;
        fs::write(freezer.0.join("freezer.state"), "FROZEN")?;
        Ok(freezer)
    }
}

impl Drop for Freezer {
    fn drop(&mut self) {
        fs::write(self.0.join("freezer.state"), "THAWED").expect("it thaws");
        for _ in 0..6000 {
            if fs::remove_dir(&self.0).is_ok() {
                break;
            }
            std::thread::sleep(Duration::from_millis(10));
        }
    }
}

#[tokio::test]
async fn a_process_that_outlasts_sigkill_is_reported_and_awaited() {
    need_root!();
    if !has_private_mounts() {
        return;
    }
    let rig = Rig::with(Mode::Required, |c| c.kill_timeout = Duration::from_secs(2)).await;
    let sleeper = Sleeper::new();
    let process = start(&rig.host, &Spec::default(), &format!("{sleeper} & wait")).await;
    let freezer = Freezer::hold(sleeper.until_there_are(1).await[0]).unwrap();
    let state = || fs::read_to_string(freezer.0.join("freezer.state")).unwrap();
    until("it is frozen", || state() == "FROZEN\n").await;

    assert_eq!(process.stop(Duration::ZERO).await, Err(Stuck));
    assert_eq!(process.wait().await, Err(Stuck));
    assert!(rig.run(&Spec::default(), "true").await.succeeded());
    assert!(tokio::time::timeout(Duration::from_millis(10), process.gone()).await.is_err());
    drop(freezer);
    process.gone().await;
    assert!(sleeper.pids().is_empty());
}
