use std::fs;
use std::io::{ErrorKind, Write};
use std::time::Duration;

use proofmill_sandbox::{Command, Error, Exit, Mode, Spec, worker};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::support::*;

#[tokio::test]
async fn the_exit_and_the_usage_are_reported() {
    for mode in [Mode::Auto, Mode::Off] {
        let rig = Rig::new(mode).await;
        let script = r#"echo out; echo err >&2
            perl -e '$x = "a"; $x x= 64 << 20; 1 while (times)[0] + (times)[1] < 0.1'; exit 7"#;
        let process = start(&rig.host, &Spec::default(), script).await;
        let Ran { report, said } = finish(&process).await;
        assert_eq!((report.exit, report.out_of_memory), (Exit::Code(7), false));
        assert!((64 << 20..128 << 20).contains(&report.usage.peak_memory.unwrap()), "{report:?}");
        assert!(report.usage.cpu_time.unwrap() >= Duration::from_millis(90), "{report:?}");
        assert_eq!(said, "out\nerr\n");
        assert_eq!(fs::read_to_string(process.log_path()).unwrap(), said);

        for (signal, told) in [(10, "signal 10 (SIGUSR1)"), (40, "signal 40")] {
            let ran = rig.run(&Spec::default(), &format!("kill -{signal} $$")).await;
            assert_eq!(ran.report.exit.to_string(), told);
        }
    }
}

#[tokio::test]
async fn a_failed_start_names_its_cause() {
    let rig = Rig::new(Mode::Auto).await;
    fs::write(rig.path("plain"), "").unwrap();
    let failure = async |command| {
        rig.host.sandbox(&rig.spec()).await.unwrap().spawn(command).await.unwrap_err()
    };
    let error = failure(Command::new("/no/such/prover")).await;
    assert!(matches!(&error, Error::Exec { cause, .. } if cause.kind() == ErrorKind::NotFound));
    for (command, told) in [
        (Command::new(rig.path("plain")), "plain: Permission denied"),
        (Command::new("prover"), "not an absolute path"),
        (Command { cwd: Some("/nowhere".into()), ..shell("") }, "cannot enter /nowhere: No such"),
        (shell("\0"), "nul byte"),
    ] {
        let error = failure(command).await.to_string();
        assert!(error.contains(told), "{error}");
    }
    let sandbox = rig.host.sandbox(&rig.spec()).await.unwrap();
    sandbox.spawn(shell("")).await.unwrap();
    assert!(sandbox.spawn(shell("")).await.unwrap_err().to_string().contains("already"));
}

#[tokio::test]
async fn a_resident_prover_has_a_channel_and_known_usage_while_it_runs() {
    need_root!();
    let rig = Rig::new(Mode::Required).await;
    let script = "while read task <&3; do echo working on $task; echo >&3; done";
    let mut process = rig.spawn(&Spec::default(), Command { channel: true, ..shell(script) }).await;
    let mut channel = process.take_channel().unwrap();
    for task in ["a\n", "b\n"] {
        process.reset_tail();
        channel.write_all(task.as_bytes()).await.unwrap();
        channel.read_u8().await.unwrap();
        assert_eq!(process.tail(), format!("working on {task}"));
    }
    let usage = process.usage();
    assert!(usage.peak_memory > Some(0) && usage.cpu_time > Some(Duration::ZERO), "{usage:?}");
    let log = || fs::read_to_string(process.log_path()).unwrap_or_default();
    until("the log has both tasks", || log() == "working on a\nworking on b\n").await;
    drop(channel);
    assert!(finish(&process).await.succeeded());
}

#[tokio::test]
async fn a_worker_takes_its_channel_once_and_maps_its_input() {
    if role().is_some() {
        let mut channel = worker::take_channel().unwrap();
        assert!(worker::take_channel().is_err());
        assert!(worker::map_file("empty").unwrap().is_empty());
        return channel.write_all(&worker::map_file("input").unwrap()).unwrap();
    }
    assert!(worker::take_channel().is_err());
    let rig = Rig::new(Mode::Auto).await;
    let sandbox = rig.host.sandbox(&Spec::default()).await.unwrap();
    sandbox.scratch().create("input").unwrap().write_all(b"witness").unwrap();
    sandbox.scratch().create("empty").unwrap();
    let args = again("/".as_ref()).get_args().map(Into::into).collect();
    let env = [(ROLE.into(), "/".into())].into();
    let command = Command { args, env, channel: true, ..Command::new("/proc/self/exe") };
    let mut process = sandbox.spawn(command).await.unwrap();
    let mut answer = String::new();
    process.take_channel().unwrap().read_to_string(&mut answer).await.unwrap();
    assert_eq!(answer, "witness", "{}", process.tail());
}

#[tokio::test]
async fn a_flood_stalls_nothing_and_logs_stay_bounded() {
    let limits = (256 << 10, 600 << 10);
    let rig = Rig::with(Mode::Auto, |c| (c.log_bytes_each, c.log_bytes_total) = limits).await;
    let logged = || -> u64 {
        let files = fs::read_dir(rig.path("work/agents/test/logs")).unwrap().flatten();
        files.filter_map(|file| file.metadata().ok()).map(|file| file.len()).sum()
    };
    // The test's runtime has one thread, which the flood must leave room on.
    let flood = start(&rig.host, &Spec::default(), "yes").await;
    until("the log has rolled over", || flood.log_path().with_extension("log.1").exists()).await;
    assert!(rig.run(&Spec::default(), "true").await.succeeded());
    flood.stop(Duration::ZERO).await.unwrap();
    assert!(logged() <= limits.0 && flood.tail().len() == 8 << 10);

    for _ in 0..4 {
        let process = start(&rig.host, &Spec::default(), "head -c 8M /dev/zero; echo end").await;
        assert!(finish(&process).await.said.ends_with("\0end\n"));
        assert!(fs::read(process.log_path()).unwrap().ends_with(b"\n"));
    }
    assert!((limits.0 / 2..=limits.1).contains(&logged()), "{}", logged());
    assert!(!flood.log_path().exists());
}

#[test]
fn modes_are_read_by_name() {
    assert_eq!("required".parse::<Mode>().unwrap(), Mode::Required);
    assert!("on".parse::<Mode>().unwrap_err().to_string().contains("required, auto or off"));
}
