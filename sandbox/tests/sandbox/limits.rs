use std::time::{Duration, Instant};

use proofmill_sandbox::{Exit, Limits, Memlock, Mode};

use crate::support::*;

const FILL_128_MIB: &str = r#"perl -e '$x = "a"; $x x= 128 << 20'"#;

fn small() -> proofmill_sandbox::Spec {
    limited(Limits { memory: Some(48 << 20), ..Limits::default() })
}

#[tokio::test]
async fn memory_is_limited() {
    need_root!();
    let report = assert_stopped(|_| (small(), FILL_128_MIB.into())).await.report;
    assert!(report.out_of_memory);
    assert_eq!(report.exit, Exit::Signal(9));
    assert!((40 << 20..52 << 20).contains(&report.usage.peak_memory.unwrap()), "{report:?}");
}

#[tokio::test]
async fn shared_memory_counts_as_memory() {
    need_root!();
    let script = "f=$(mktemp -p /dev/shm); head -c 128M /dev/zero > $f && rm $f";
    assert!(assert_stopped(|_| (small(), script.into())).await.report.out_of_memory);
}

#[tokio::test]
async fn a_prover_whose_child_runs_out_of_memory_ends_whole_and_alone() {
    need_root!();
    let (rig, sleeper) = (Rig::new(Mode::Required).await, Sleeper::new());
    let _neighbour = start(&rig.host, &small(), &sleeper.to_string()).await;
    let before = sleeper.until_there_are(1).await;
    let ran = rig.run(&small(), &format!("{FILL_128_MIB}; sleep 600")).await;
    assert!(ran.report.out_of_memory, "{ran:?}");
    assert_eq!(sleeper.pids(), before);
    assert!(!rig.run(&small(), "kill -9 $$").await.report.out_of_memory);
}

#[tokio::test]
async fn cpu_time_is_limited() {
    need_root!();
    // Load can only slow a prover, so the control is the kernel's count of throttled periods.
    let script = r#"perl -e '1 while (times)[0] + (times)[1] < 0.3'
        own=$(grep -E '^[0-9]+:(cpu(,cpuacct)?|):.*/box-' /proc/self/cgroup | cut -d: -f2,3 | tr -d :)
        ! grep -s '^nr_throttled [1-9]' "/sys/fs/cgroup/${own:-none}/cpu.stat""#;
    let spec = limited(Limits { cpus: Some(0.1), ..Limits::default() });
    let started = std::cell::Cell::new(Instant::now());
    let ran = assert_stopped(|_| {
        started.set(Instant::now());
        (spec.clone(), script.into())
    })
    .await;
    let (used, took) = (ran.report.usage.cpu_time.unwrap(), started.get().elapsed());
    assert!(used >= Duration::from_millis(280) && took > used * 7, "{used:?} in {took:?}");
}

#[tokio::test]
async fn processes_are_limited() {
    need_root!();
    let script = r#"exec perl -e 'for (1..20) { defined($pid = fork) or die "fork $_ failed\n"; $pid or sleep 600 }'"#;
    let spec = limited(Limits { max_processes: Some(5), ..Limits::default() });
    assert_eq!(assert_stopped(|_| (spec.clone(), script.into())).await.said, "fork 5 failed\n");
}

#[tokio::test]
async fn memlock_is_set_in_every_mode() {
    for mode in [Mode::Auto, Mode::Off] {
        let spec = limited(Limits { memlock: Some(Memlock::Bytes(32 << 10)), ..Limits::default() });
        let ran = Rig::new(mode).await.run(&spec, "ulimit -Sl; ulimit -Hl").await;
        assert_eq!(ran.said, "32\n32\n");
    }
}

#[tokio::test]
async fn a_limit_that_cannot_hold_is_an_error() {
    need_root!();
    let rig = Rig::new(Mode::Required).await;
    let none = Limits::default;
    for (limits, cause) in [
        (Limits { memory: Some(4096), ..none() }, "memory limit of 4096 bytes"),
        (Limits { cpus: Some(f64::NAN), ..none() }, "NaN CPUs"),
        (Limits { max_processes: Some(0), ..none() }, "0 processes"),
        (Limits { numa_nodes: vec![999], ..none() }, "NUMA node 999"),
    ] {
        let error = rig.host.sandbox(&limited(limits)).await.unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}

#[tokio::test]
async fn a_prover_can_neither_leave_its_cgroup_nor_lift_its_limit() {
    need_root!();
    // A second sandbox of the test's supplies the cgroup to move into and the limit to lift.
    let (other, sleeper) = (Rig::new(Mode::Required).await, Sleeper::new());
    let _process = start(&other.host, &small(), &sleeper.to_string()).await;
    let cgroups = cgroups_of(sleeper.until_there_are(1).await[0]);
    let limit = cgroups
        .iter()
        .flat_map(|cgroup| ["memory.max", "memory.memsw.limit_in_bytes"].map(|f| cgroup.join(f)))
        .find(|file| file.exists())
        .unwrap();
    for script in [
        format!("echo 0 > {}", limit.with_file_name("cgroup.procs").display()),
        format!("echo 1G > {}", limit.display()),
    ] {
        let ran = assert_stopped(|rig| (rig.spec(), script.clone())).await;
        assert!(ran.said.contains("Read-only file system"), "{ran:?}");
    }
    // With no arguments, a clone3 that gets as far as the kernel fails with EINVAL.
    let clone3 = r#"perl -e 'syscall(435, 0, 0); $! == 22 or die "$!"'"#;
    let ran = assert_stopped(|rig| (rig.spec(), clone3.into())).await;
    assert!(ran.said.contains("not implemented"), "{ran:?}");
}
