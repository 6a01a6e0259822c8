use std::net::TcpListener;
use std::os::fd::AsRawFd;

use proofmill_sandbox::{Command, Mode, Spec};

use crate::support::*;

#[tokio::test]
async fn the_agent_can_be_neither_signalled_nor_read() {
    need_root!();
    let agent = std::process::id();
    for script in [
        format!("kill -CONT {agent}"),
        format!("cat /proc/{agent}/environ > /dev/null"),
        "cat /proc/$PPID/environ > /dev/null".into(),
    ] {
        assert_stopped(|rig| (rig.spec(), script.clone())).await;
    }
}

#[tokio::test]
async fn the_init_ignores_its_provers_signals() {
    need_root!();
    let script = "kill -STOP $PPID; kill -KILL $PPID; echo $PPID";
    let ran = Rig::new(Mode::Required).await.run(&Spec::default(), script).await;
    assert!(ran.succeeded() && ran.said == "1\n", "{ran:?}");
}

#[tokio::test]
async fn only_loopback_is_there_unless_the_network_is_asked_for() {
    need_root!();
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let call = format!(": <> /dev/tcp/127.0.0.1/{}", listener.local_addr().unwrap().port());
    let ran = assert_stopped(|rig| (rig.spec(), call.clone())).await;
    assert!(ran.said.contains("Connection refused"), "{ran:?}");

    let rig = Rig::new(Mode::Required).await;
    assert!(rig.run(&Spec { network: true, ..Spec::default() }, &call).await.succeeded());
    let to_itself = r#"perl -MIO::Socket::INET -e '
        $server = IO::Socket::INET->new(Listen => 1, LocalAddr => "127.0.0.1") or die;
        IO::Socket::INET->new("127.0.0.1:" . $server->sockport) or die'"#;
    assert!(rig.run(&Spec::default(), to_itself).await.succeeded());
}

#[tokio::test]
async fn root_has_no_capabilities_and_can_gain_none() {
    need_root!();
    for script in [
        "grep -E '^Cap.*[1-9a-f][0-9a-f]*$' /proc/self/status",
        "grep 'NoNewPrivs:.0' /proc/self/status",
        "touch file && chown 1 file",
        "unshare --user true",
    ] {
        assert_stopped(|rig| (rig.spec(), script.into())).await;
    }
}

#[tokio::test]
async fn nothing_is_inherited() {
    let file = tempfile::tempfile().unwrap();
    let leaky = nix::unistd::dup(&file).unwrap();
    for mode in [Mode::Auto, Mode::Off] {
        let rig = Rig::new(mode).await;
        let said =
            rig.run(&Spec::default(), "ls /proc/$$/fd; readlink /proc/$$/fd/0; :").await.said;
        assert_eq!(said, "0\n1\n2\n/dev/null\n", "beside {}", leaky.as_raw_fd());

        let env = [("ONLY".into(), "this".into())].into();
        let process =
            rig.spawn(&Spec::default(), Command { env, ..Command::new("/usr/bin/env") }).await;
        assert_eq!(finish(&process).await.said, "ONLY=this\n");

        let args = ["-cE", "^Sig(Blk|Ign):.0*$", "/proc/self/status"].map(Into::into).into();
        let process =
            rig.spawn(&Spec::default(), Command { args, ..Command::new("/bin/grep") }).await;
        assert_eq!(finish(&process).await.said, "2\n");
    }
}
