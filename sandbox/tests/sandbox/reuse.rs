//! Each part that serves more than one sandbox, against a prover that leaves something in it.

#![allow(clippy::unwrap_used, reason = "a failed step fails its test")]

use std::fs::{self, File};
use std::net::TcpListener;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use nix::libc::{SYS_getsockopt, SYS_listxattr, SYS_setxattr};
use nix::sched::{CloneFlags, setns};
use proofmill_sandbox::{Limits, Mode, Protection, Spec};

use crate::support::*;

/// More tasks than it takes for parts to come round, if they are kept.
const ROUNDS: usize = 5;

/// Lists a prover's own folders, with all that it can change about them.
const LOOK_AT_FOLDERS: &str = r#"
    find . in ~ /tmp /dev/shm -maxdepth 1 -printf '%P %y %m %s\n' -mtime +1 -printf 'old\n' | sort
    lsattr -d ~ 2> /dev/null | cut -d' ' -f1
    perl -e '$names = "\0" x 999; syscall(LISTXATTR, $in = "in", $names, 999); print $names =~ /user/'
    cat /proc/sysvipc/shm"#;

const LOOK_AT_NETWORK: &str = "cd /proc/net; cat tcp dev snmp ip6_flowlabel; stat -c %a tcp stat";

struct Task {
    ran: Ran,
    path: PathBuf,
    /// Held open, so that no other folder gets its inode.
    scratch: File,
}

impl Task {
    async fn run(rig: &Rig, spec: &Spec, script: &str) -> Self {
        let sandbox = rig.host.sandbox(spec).await.unwrap();
        let path = sandbox.scratch().path().to_owned();
        let scratch = File::open(&path).unwrap();
        let mut command = shell(script);
        command.env.insert("HOME".into(), sandbox.home().display().to_string());
        Self { ran: finish(&sandbox.spawn(command).await.unwrap()).await, path, scratch }
    }
}

fn inode(file: &File) -> u64 {
    file.metadata().unwrap().ino()
}

/// Runs a script again and again, until `enough` says so.
async fn repeat(rig: &Rig, spec: &Spec, script: &str, enough: fn(&[Task]) -> bool) -> Vec<Task> {
    let (mut tasks, started) = (Vec::new(), Instant::now());
    while !enough(&tasks) {
        assert!(started.elapsed() < TIME_LIMIT, "nothing was reused");
        let task = Task::run(rig, spec, script).await;
        // The next spare then finds the parts at once, however long a task takes.
        until("its path is gone", || !task.path.exists()).await;
        tasks.push(task);
    }
    tasks
}

/// Whether the last task got the parts of an earlier one.
fn parts_came_round(tasks: &[Task]) -> bool {
    let [earlier @ .., last] = tasks else { return false };
    earlier.iter().any(|task| inode(&task.scratch) == inode(&last.scratch))
}

fn assert_all_saw_the_same(tasks: &[Task]) {
    for Task { ran, .. } in tasks {
        assert!(ran.succeeded(), "{ran:?}");
        assert_eq!(ran.said, tasks[0].ran.said);
    }
}

async fn leave_files_and_marks(rig: &Rig) {
    let spec = Spec { folders: &["in"], ..rig.spec() };
    let look_and = |leave: &str| {
        let [set, list] = [SYS_setxattr, SYS_listxattr].map(|number| number.to_string());
        format!("{LOOK_AT_FOLDERS}\n{leave}").replace("SETXATTR", &set).replace("LISTXATTR", &list)
    };
    let litter = "set -e; ipcmk -M 1 > /dev/null
        all=(. in ~ /tmp /dev/shm)
        mkdir -p ${all[@]/%//a/b}; touch ${all[@]/%//.file} ${all[@]/%//a/b/c}; chmod 0 ${all[@]/%//a}
        mkfifo pipe; ln -s / link; touch -d 2001-01-01 ${all[@]}";
    let tasks = repeat(rig, &spec, &look_and(litter), parts_came_round).await;
    assert_all_saw_the_same(&tasks);

    // These cannot be undone, so the folders have to go. Some file systems refuse the last two.
    for mark in [
        "chmod 777 in",
        "chmod 500 /tmp",
        "rmdir in",
        "rmdir in; ln -s /tmp in",
        "touch in/a-name-that-takes-up-some-room-{1..300}",
        "chattr +d ~ 2> /dev/null; :",
        r#"perl -e 'syscall(SETXATTR, $in = "in", $name = "user.note", $text = "x", 1, 0)'"#,
    ] {
        let tasks = repeat(rig, &spec, &look_and(mark), |tasks| tasks.len() == ROUNDS).await;
        assert_all_saw_the_same(&tasks);
    }
}

#[tokio::test]
async fn folders_are_as_new_for_each_prover() {
    need_root!();
    leave_files_and_marks(&Rig::new(Mode::Required).await).await;
}

#[tokio::test]
async fn an_ordinary_users_folders_are_as_new_too() {
    if role().is_none() {
        need_root!();
        return again_as_nobody();
    }
    let rig = Rig::new(Mode::Auto).await;
    // A host that forbids user namespaces reuses nothing.
    if rig.host.gaps().iter().all(|gap| gap.protection != Protection::Files) {
        leave_files_and_marks(&rig).await;
    }
}

/// Runs a prover, and takes something from it through its folder in `/proc` before it ends.
async fn outlive<T>(rig: &Rig, take: impl FnOnce(PathBuf) -> T) -> T {
    let sleeper = Sleeper::new();
    let process = start(&rig.host, &rig.spec(), &format!("exec {sleeper}")).await;
    let taken = take(format!("/proc/{}", sleeper.until_there_are(1).await[0]).into());
    process.stop(Duration::ZERO).await.unwrap();
    taken
}

#[tokio::test]
async fn a_folder_that_is_still_open_somewhere_serves_no_other_prover() {
    need_root!();
    let rig = Rig::new(Mode::Required).await;
    for folder in ["cwd", "root/tmp"] {
        // As if the prover had sent the descriptor to a neighbour.
        let held = outlive(&rig, |prover| File::open(prover.join(folder)).unwrap()).await;
        for _ in 0..ROUNDS {
            let seen = rig.run(&rig.spec(), "stat -c %i . /tmp").await.said;
            assert!(seen.lines().all(|line| line != inode(&held).to_string()), "{folder}");
        }
    }
}

#[tokio::test]
async fn a_network_serves_again_if_it_was_left_untouched() {
    need_root!();
    let rig = Rig::new(Mode::Required).await;
    // SO_NETNS_COOKIE is never the same for two networks.
    let cookie = format!(
        r#"perl -e 'socket($s, 2, 2, 0); ($cookie, $size) = ("\0" x 8, pack "L", 8);
            syscall({SYS_getsockopt}, fileno $s, 1, 71, $cookie, $size) and die $!;
            print unpack "Q", $cookie'"#
    );
    let came_round = |tasks: &[Task]| match tasks {
        [earlier @ .., last] => earlier.iter().any(|task| task.ran.said == last.ran.said),
        [] => false,
    };
    for Task { ran, .. } in repeat(&rig, &rig.spec(), &cookie, came_round).await {
        // Kernels before 5.14 lack it.
        assert!(ran.succeeded() || ran.said.contains("Protocol not available"), "{ran:?}");
    }
}

#[tokio::test]
async fn a_network_is_as_new_for_each_prover() {
    need_root!();
    let time_wait = r#"perl -MIO::Socket::INET -e '
        $server = IO::Socket::INET->new(Listen => 1, LocalAddr => "127.0.0.1:7000") or die $!;
        $client = IO::Socket::INET->new("127.0.0.1:7000") or die $!;
        close $server->accept; close $client' && grep -q ' 06 ' tcp"#;
    // It lingers after its socket, and takes no packet to make. A kernel may lack IPv6.
    let flow_label = r#"perl -e 'socket($s, 10, 2, 0) or exit;
        setsockopt($s, 41, 32, pack "x15 C N C C S S S x4", 1, 7, 0, 255, 1, 60, 60) or die $!'"#;
    for leave in [time_wait, flow_label, "chmod 400 tcp stat 2> /dev/null; :"] {
        let rig = Rig::new(Mode::Required).await;
        let script = format!("{LOOK_AT_NETWORK}; {leave}");
        assert_all_saw_the_same(&repeat(&rig, &rig.spec(), &script, parts_came_round).await);
    }
}

#[tokio::test]
async fn a_socket_that_outlives_its_prover_reaches_no_other() {
    need_root!();
    let rig = Rig::new(Mode::Required).await;
    let _listener = outlive(&rig, |prover| {
        let listen = move || {
            setns(File::open(prover.join("ns/net")).unwrap(), CloneFlags::CLONE_NEWNET).unwrap();
            TcpListener::bind("127.0.0.1:7000").unwrap()
        };
        std::thread::spawn(listen).join().unwrap()
    })
    .await;
    for _ in 0..ROUNDS {
        assert_eq!(rig.run(&rig.spec(), "wc -l < /proc/net/tcp").await.said, "1\n");
    }
}

#[tokio::test]
async fn usage_and_the_lack_of_memory_are_each_provers_own() {
    need_root!();
    let rig = Rig::new(Mode::Required).await;
    let spec = limited(Limits { memory: Some(64 << 20), ..Limits::default() });
    let greedy = "head -c 200M /dev/zero > /dev/shm/file";
    for Task { ran, .. } in repeat(&rig, &spec, greedy, parts_came_round).await {
        assert!(ran.report.out_of_memory, "{ran:?}");
    }
    for _ in 0..ROUNDS {
        let report = rig.run(&spec, ":").await.report;
        assert!(!report.out_of_memory && report.usage.peak_memory < Some(32 << 20), "{report:?}");
    }
}

#[tokio::test]
async fn a_prover_cannot_change_the_devices_or_cores_of_the_next() {
    need_root!();
    let Some(gpus) = with_private_gpus() else { return };
    let rig = gpus.rig(Mode::Required).await;
    let limits = Limits { numa_nodes: vec![0], ..Limits::default() };
    let spec = Spec { gpu_nodes: vec![gpus.cards[0].clone()], ..limited(limits) };
    let meddle = "own() { echo /sys/fs/cgroup/$1$(grep :$1: /proc/self/cgroup | cut -d: -f3); }
        { echo a > $(own devices)/devices.deny; echo 0 > $(own cpuset)/cpuset.cpus; } 2> /dev/null";
    let script = format!("{}; nproc; {meddle}; :", Gpus::PROVER);
    let tasks = repeat(&rig, &spec, &script, |tasks| tasks.len() == ROUNDS).await;
    assert_all_saw_the_same(&tasks);
    assert!(tasks[0].ran.said.starts_with("nvidia0 nvidiactl "), "{:?}", tasks[0].ran);
}

#[tokio::test]
async fn an_idle_host_keeps_only_its_spare_and_a_closed_one_nothing() {
    need_root!();
    let rig = Rig::new(Mode::Required).await;
    let scratch = rig.path("work/agents/test/scratch");
    repeat(&rig, &rig.spec(), ":", parts_came_round).await;
    until("only the spare is left", || fs::read_dir(&scratch).unwrap().count() == 1).await;

    repeat(&rig, &rig.spec(), ":", parts_came_round).await;
    rig.host.close().await.unwrap();
    assert!(!scratch.exists());
}
