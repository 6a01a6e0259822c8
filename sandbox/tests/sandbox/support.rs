//! What the tests share. Provers are lines of shell or Perl, which every Debian system has.

#![allow(dead_code, unused_imports, unused_macros, reason = "each test binary uses a part")]
#![allow(clippy::unwrap_used, reason = "a failed step fails its test")]

use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use std::{env, fs};

use nix::mount::{MsFlags, mount};
use nix::sys::stat::{self, SFlag, makedev, mknod};
use proofmill_sandbox::{Command, Exit, ExitReport, Host, HostConfig, Limits, Mode, Process, Spec};
use tempfile::TempDir;

pub(crate) const NOBODY: u32 = 65534;
pub(crate) const TIME_LIMIT: Duration = Duration::from_secs(120);
pub(crate) const ROLE: &str = "SANDBOX_TEST_FOLDER";

/// Ends a test that cannot run, aloud. In CI it fails instead.
macro_rules! need_root {
    () => {
        if !$crate::support::is_root_or_says_so() {
            return;
        }
    };
}
pub(crate) use need_root;

pub(crate) fn is_root_or_says_so() -> bool {
    let root = nix::unistd::geteuid().is_root();
    if !root {
        let in_ci = env::var("CI").as_deref() == Ok("true");
        assert!(!in_ci, "this test needs root, and CI may not skip");
        // Unlike `eprintln!`, this is not captured.
        let notice = format!("SKIPPED, needs root: {}\n", test_name());
        std::io::stderr().write_all(notice.as_bytes()).unwrap();
    }
    root
}

pub(crate) fn test_name() -> String {
    std::thread::current().name().unwrap().to_owned()
}

/// A host, and a closed folder under `/tmp` that holds its work folder and a `credentials` file.
pub(crate) struct Rig {
    pub(crate) host: Host,
    folder: TempDir,
}

#[derive(Debug)]
pub(crate) struct Ran {
    pub(crate) report: ExitReport,
    pub(crate) said: String,
}

impl Ran {
    pub(crate) fn succeeded(&self) -> bool {
        self.report.exit == Exit::Code(0)
    }
}

impl Rig {
    pub(crate) async fn new(mode: Mode) -> Self {
        Self::with(mode, |_| ()).await
    }

    pub(crate) async fn with(mode: Mode, adjust: impl FnOnce(&mut HostConfig)) -> Self {
        let folder = closed_folder();
        let mut config = config(mode, folder.path());
        fs::write(&config.hidden[0], "secret").unwrap();
        adjust(&mut config);
        Self { host: Host::open(config).await.unwrap(), folder }
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// A spec that shows the folder, as a stage's shows its pipeline's.
    pub(crate) fn spec(&self) -> Spec {
        Spec { readable: vec![self.folder.path().into()], ..Spec::default() }
    }

    pub(crate) async fn spawn(&self, spec: &Spec, command: Command) -> Process {
        self.host.sandbox(spec).await.unwrap().spawn(command).await.unwrap()
    }

    pub(crate) async fn run(&self, spec: &Spec, script: &str) -> Ran {
        run(&self.host, spec, script).await
    }
}

pub(crate) fn closed_folder() -> TempDir {
    let closed = fs::Permissions::from_mode(0o700);
    tempfile::Builder::new().permissions(closed).tempdir_in("/tmp").unwrap()
}

pub(crate) fn config(mode: Mode, folder: &Path) -> HostConfig {
    let hidden = vec![folder.join("credentials")];
    HostConfig { hidden, ..HostConfig::new(mode, "test", folder.join("work")) }
}

pub(crate) fn limited(limits: Limits) -> Spec {
    Spec { limits, ..Spec::default() }
}

pub(crate) fn shell(script: &str) -> Command {
    let mut command = Command::new("/bin/bash");
    command.args = vec!["-c".into(), script.into()];
    command.env.insert("PATH".into(), "/usr/bin:/bin".into());
    command
}

pub(crate) async fn start(host: &Host, spec: &Spec, script: &str) -> Process {
    let sandbox = host.sandbox(spec).await.unwrap();
    let mut command = shell(script);
    command.env.insert("HOME".into(), sandbox.home().display().to_string());
    sandbox.spawn(command).await.unwrap()
}

pub(crate) async fn finish(process: &Process) -> Ran {
    let report = tokio::time::timeout(TIME_LIMIT, process.wait()).await.unwrap().unwrap();
    Ran { report, said: process.tail() }
}

pub(crate) async fn run(host: &Host, spec: &Spec, script: &str) -> Ran {
    finish(&start(host, spec, script).await).await
}

/// Shows that a prover gets through with the sandbox off, and is stopped with it on.
pub(crate) async fn assert_stopped(prover: impl Fn(&Rig) -> (Spec, String)) -> Ran {
    let attempt = async |mode| {
        let rig = Rig::new(mode).await;
        let (spec, script) = prover(&rig);
        rig.run(&spec, &script).await
    };
    let (free, confined) = (attempt(Mode::Off).await, attempt(Mode::Required).await);
    assert!(free.succeeded(), "it should get through with the sandbox off: {free:?}");
    assert!(!confined.succeeded(), "the sandbox should stop it: {confined:?}");
    confined
}

pub(crate) async fn until(what: &str, mut condition: impl FnMut() -> bool) {
    let started = Instant::now();
    while !condition() {
        assert!(started.elapsed() < TIME_LIMIT, "gave up waiting until {what}");
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}

pub(crate) async fn until_it_says(process: &Process, text: &str) {
    until(&format!("the prover says {text}"), || process.tail().contains(text)).await;
}

/// A `sleep` that can be told from any other. It ends by itself, should its test fail.
pub(crate) struct Sleeper(pub(crate) String);

impl Sleeper {
    pub(crate) fn new() -> Self {
        Self(format!("600.{}", fastrand::u64(..)))
    }

    pub(crate) fn pids(&self) -> Vec<i32> {
        let wanted = format!("sleep\0{}\0", self.0).into_bytes();
        let processes = fs::read_dir("/proc").unwrap().flatten();
        let found =
            processes.filter(|p| fs::read(p.path().join("cmdline")).is_ok_and(|c| c == wanted));
        found.filter_map(|process| process.file_name().to_str()?.parse().ok()).collect()
    }

    pub(crate) async fn until_there_are(&self, count: usize) -> Vec<i32> {
        until(&format!("{count} sleepers run"), || self.pids().len() == count).await;
        self.pids()
    }
}

impl std::fmt::Display for Sleeper {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "sleep {}", self.0)
    }
}

pub(crate) fn kill(pid: i32) {
    nix::sys::signal::kill(nix::unistd::Pid::from_raw(pid), nix::sys::signal::SIGKILL).unwrap();
}

/// The folders of the sandbox cgroups that a process is in.
pub(crate) fn cgroups_of(pid: i32) -> Vec<PathBuf> {
    let table = fs::read_to_string(format!("/proc/{pid}/cgroup")).unwrap();
    let folders = table.lines().filter(|line| line.contains("/box-")).map(|line| {
        let (controllers, path) = line.split_once(':').unwrap().1.split_once(':').unwrap();
        PathBuf::from(format!("/sys/fs/cgroup/{controllers}{path}"))
    });
    folders.inspect(|folder| assert!(folder.exists(), "{folder:?}")).collect()
}

/// The current test once more, in a process of its own, where [`role`] gives it the folder.
pub(crate) fn again(folder: &Path) -> std::process::Command {
    let mut command = std::process::Command::new("/proc/self/exe");
    command.args(["--exact", &test_name(), "--nocapture"]).env(ROLE, folder).current_dir("/");
    command
}

pub(crate) fn again_as_nobody() {
    assert_passes(again("/".as_ref()).uid(NOBODY).gid(NOBODY));
}

pub(crate) fn role() -> Option<PathBuf> {
    env::var_os(ROLE).map(PathBuf::from)
}

pub(crate) fn assert_passes(command: &mut std::process::Command) {
    let output = command.output().unwrap();
    let [out, err] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    assert!(output.status.success() && out.contains("1 passed"), "{out}\n{err}");
}

/// Runs the current test again with mounts of its own. Gives `true` there, and `false` here.
pub(crate) fn has_private_mounts() -> bool {
    if role().is_none() {
        let mut command = std::process::Command::new("unshare");
        command.arg("--mount").arg(env::current_exe().unwrap());
        assert_passes(command.args(again(Path::new("/")).get_args()).env(ROLE, "/"));
    }
    role().is_some()
}

/// Likewise, and there `/dev` holds GPU nodes that no driver answers.
pub(crate) fn with_private_gpus() -> Option<Gpus> {
    has_private_mounts().then_some(())?;
    mount(Some("tmpfs"), "/dev", Some("tmpfs"), MsFlags::empty(), None::<&str>).unwrap();
    fs::create_dir("/dev/nvidia-caps").unwrap();
    let make = |name: &str, kind, major, minor| {
        let path = Path::new("/dev").join(name);
        mknod(&path, kind, stat::Mode::S_IRWXU, makedev(major, minor)).unwrap();
        path
    };
    // Majors 120 to 127 are reserved for local use, so even a host with GPUs has no driver there.
    let node = |name, major, minor| make(name, SFlag::S_IFCHR, major, minor);
    node("null", 1, 3);
    node("nvidiactl", 120, 255);
    node("nvidia-uvm", 121, 0);
    node("fpga", 123, 0);
    make("disk", SFlag::S_IFBLK, 120, 0);
    let cards = [node("nvidia0", 120, 0), node("nvidia1", 120, 1)];
    let caps = [node("nvidia-caps/nvidia-cap3", 122, 3), node("nvidia-caps/nvidia-cap4", 122, 4)];
    Some(Gpus { cards, caps })
}

pub(crate) struct Gpus {
    pub(crate) cards: [PathBuf; 2],
    pub(crate) caps: [PathBuf; 2],
}

impl Gpus {
    /// Prints the name of each node that the kernel lets it reach: with no driver, that is ENXIO.
    pub(crate) const PROVER: &str = r#"perl -e '
        for (qw(nvidia0 nvidia1 nvidia-caps/nvidia-cap3 nvidia-caps/nvidia-cap4 nvidiactl nvidia-uvm fpga disk)) {
            open(my $node, "+<", "/dev/$_") and die "a driver answered";
            $! == 6 ? print s/.*cap/cap/r, " " : $! == 1 or die "$_: $!";
        }'"#;

    pub(crate) async fn rig(&self, mode: Mode) -> Rig {
        Rig::with(mode, |config| config.gpu_nodes = [&self.cards[..], &self.caps].concat()).await
    }
}
