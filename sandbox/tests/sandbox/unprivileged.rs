use proofmill_sandbox::{Error, Host, Limits, Memlock, Mode, Protection, Spec};

use crate::support::*;

#[tokio::test]
async fn required_refuses_an_ordinary_user_with_cause_and_fix() {
    if role().is_none() {
        need_root!();
        return again_as_nobody();
    }
    let folder = closed_folder();
    let error = Host::open(config(Mode::Required, folder.path())).await.unwrap_err();
    assert!(matches!(error, Error::Unprotected(_)));
    for told in ["memory limit", "GPU pinning", "Permission denied", "fix: ", "Delegate=yes"] {
        assert!(error.to_string().contains(told), "{error}");
    }
}

#[tokio::test]
async fn auto_gives_an_ordinary_user_what_the_host_allows() {
    if role().is_none() {
        need_root!();
        return again_as_nobody();
    }
    let rig = Rig::new(Mode::Auto).await;
    let missing: Vec<_> = rig.host.gaps().iter().map(|gap| gap.protection).collect();
    assert!(missing.contains(&Protection::Memory) && !rig.host.hides_other_gpus());
    let findings = rig.host.examine(&[]).await;
    let failed: Vec<_> = findings.iter().filter(|f| !f.works).flat_map(|f| f.protection).collect();
    assert_eq!(failed, missing, "{findings:#?}");
    let mut by_hand = std::process::Command::new("unshare");
    let namespaces = by_hand.args(["-rmpfn", "--mount-proc", "true"]).output().unwrap().status;
    assert_eq!(namespaces.success(), !missing.contains(&Protection::Files), "{findings:#?}");

    let memlock = Some(Memlock::Unlimited);
    let limits = Limits { memory: Some(1 << 30), cpus: Some(1.0), memlock, ..Limits::default() };
    let script = "id -u; mkdir -p a/b/c && chmod 0 a/b a";
    let ran = rig.run(&Spec { limits, ..rig.spec() }, script).await;
    assert!(ran.succeeded() && ran.said == format!("{NOBODY}\n"), "{ran:?}");
    rig.host.close().await.unwrap();
}

#[tokio::test]
async fn with_neither_cgroups_nor_namespaces_daemons_still_end() {
    if role().is_none() {
        // A sandbox is such a host: its cgroups are read-only, and it forbids namespaces.
        need_root!();
        let (rig, exe) = (Rig::new(Mode::Required).await, std::env::current_exe().unwrap());
        let spec = Spec { readable: vec![exe.clone()], ..Spec::default() };
        let script = format!("{ROLE}=/ {} --exact {}", exe.display(), test_name());
        let ran = rig.run(&spec, &script).await;
        return assert!(ran.succeeded() && ran.said.contains("1 passed"), "{}", ran.said);
    }
    let (rig, sleeper) = (Rig::new(Mode::Auto).await, Sleeper::new());
    assert_eq!(rig.host.gaps().len(), Protection::ALL.len() - 1);
    let script =
        format!("setsid --fork bash -c 'trap \"\" TERM; setsid {sleeper} & wait'; {sleeper}");
    let process = start(&rig.host, &Spec::default(), &script).await;
    sleeper.until_there_are(2).await;
    process.stop(std::time::Duration::from_millis(50)).await.unwrap();
    assert!(sleeper.pids().is_empty());
}
