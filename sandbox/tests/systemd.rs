//! Tests that reload systemd and start units, and so run only in the guest of `tests/guest/run`.

#[path = "sandbox/support.rs"]
mod support;

use proofmill_sandbox::{Command, Host, Limits, Memlock, Mode, Protection, Spec};
use support::*;
use tokio::io::AsyncWriteExt;

/// Runs the current test again, as a service with these properties.
fn again_as_service(properties: &[&str]) {
    let mut command = std::process::Command::new("systemd-run");
    command.args(["--wait", "--pipe", "--quiet", &format!("--setenv={ROLE}=/")]);
    command.args(properties.iter().map(|property| format!("--property={property}")));
    // The service's user may not be let into the repository.
    let copy = tempfile::NamedTempFile::new_in("/usr/local/bin").expect("a file").into_temp_path();
    let installed = std::process::Command::new("install")
        .arg(std::env::current_exe().expect("the test has a path"))
        .arg(&copy)
        .status();
    assert!(installed.is_ok_and(|status| status.success()));
    assert_passes(command.arg(&copy).args(again("/".as_ref()).get_args()));
}

#[tokio::test]
async fn access_denials_and_limits_survive_a_reload() {
    let Some(gpus) = with_private_gpus() else { return };
    let rig = gpus.rig(Mode::Required).await;
    let limits = Limits { memory: Some(48 << 20), ..Limits::default() };
    let spec = Spec { gpu_nodes: vec![gpus.cards[1].clone()], ..limited(limits) };
    let script = format!("{0}; read <&3; {0}; perl -e '$x = 1; $x x= 128 << 20'", Gpus::PROVER);
    let mut process = rig.spawn(&spec, Command { channel: true, ..shell(&script) }).await;
    let reached = "nvidia1 nvidiactl nvidia-uvm ";
    until_it_says(&process, reached).await;

    let reload = std::process::Command::new("systemctl").arg("daemon-reload").status();
    assert!(reload.unwrap().success());
    let mut channel = process.take_channel().unwrap();
    channel.write_all(b"\n").await.unwrap();
    let ran = finish(&process).await;
    assert!(ran.said.starts_with(&reached.repeat(2)) && ran.report.out_of_memory, "{ran:?}");
    assert_eq!(rig.run(&spec, Gpus::PROVER).await.said, reached);
}

#[tokio::test]
async fn a_prover_stays_on_its_numa_node() {
    let script = "taskset 3 grep -E '(Cpus|Mems)_allowed_list' /proc/self/status | cut -f2";
    for (mode, node, allowed) in
        [(Mode::Required, 0, "0\n0\n"), (Mode::Required, 1, "1\n1\n"), (Mode::Off, 1, "0-1\n0-1\n")]
    {
        let spec = limited(Limits { numa_nodes: vec![node], ..Limits::default() });
        assert_eq!(Rig::new(mode).await.run(&spec, script).await.said, allowed);
    }
}

#[tokio::test]
async fn a_service_user_with_three_capabilities_gets_every_protection() {
    if role().is_none() {
        return again_as_service(&[
            "User=nobody",
            "Delegate=yes",
            "AmbientCapabilities=CAP_SYS_ADMIN CAP_BPF CAP_NET_ADMIN",
            "CapabilityBoundingSet=CAP_SYS_ADMIN CAP_BPF CAP_NET_ADMIN",
            "NoNewPrivileges=yes",
            "ProtectSystem=full",
            "ProtectHome=yes",
            "PrivateTmp=yes",
            "LimitMEMLOCK=infinity",
        ]);
    }
    let rig = Rig::new(Mode::Required).await;
    let findings = rig.host.examine(&[]).await;
    assert!(findings.iter().all(|finding| finding.works), "{findings:#?}");
    let spec = limited(Limits { memlock: Some(Memlock::Unlimited), ..Limits::default() });
    assert_eq!(rig.run(&spec, "ulimit -l").await.said, "unlimited\n");
}

#[tokio::test]
async fn a_delegated_user_with_no_capability_lacks_only_pinning() {
    if role().is_none() {
        return again_as_service(&["User=nobody", "Delegate=yes"]);
    }
    let findings = Rig::new(Mode::Auto).await.host.examine(&[]).await;
    let failed: Vec<_> = findings.iter().filter(|f| !f.works).flat_map(|f| f.protection).collect();
    assert_eq!(failed, [Protection::Devices], "{findings:#?}");
}

#[tokio::test]
async fn the_fix_that_a_gap_names_works() {
    if role().is_none() {
        let mut command = std::process::Command::new("systemd-run");
        command.args(["--scope", "-p", "Delegate=yes"]).arg(std::env::current_exe().unwrap());
        return assert_passes(command.args(again("/".as_ref()).get_args()).env(ROLE, "/"));
    }
    assert!(Rig::new(Mode::Required).await.run(&Spec::default(), "true").await.succeeded());
}

#[tokio::test]
async fn a_unit_without_delegation_is_refused() {
    if role().is_none() {
        return again_as_service(&[]);
    }
    let folder = closed_folder();
    let error = Host::open(config(Mode::Required, folder.path())).await.unwrap_err().to_string();
    assert!(error.contains("systemd unit without Delegate=yes"), "{error}");
    assert!(Rig::new(Mode::Auto).await.run(&Spec::default(), "true").await.succeeded());
}
