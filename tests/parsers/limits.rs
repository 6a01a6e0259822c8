//! Input at and past each limit, given to the real command in 512 MB of address space.

use std::fs::File;
use std::io::{self, Read, Write};
use std::net::TcpListener;
use std::process::Command;

use proofmill_ledger::membership::Member;
use proofmill_store::{Entry, Key, Kind};

use crate::support::{Process, Project, Ran, Server};

const PIPELINE: &str = "
name = 'capped'
delivery.max_attempts = 1

[stage.prove]
input = 'blocks'
output = 'proofs'
command = ['./prove']
";

/// `proofmill` with these words, under the cap.
fn capped(project: &Project, words: &str) -> Command {
    let (plain, mut shell) = (project.command(words), Command::new("sh"));
    shell.args(["-c", r#"ulimit -v 500000 && exec "$@""#, "sh"]).arg(plain.get_program());
    shell.args(plain.get_args()).current_dir(project.path("")).env_clear();
    shell.envs(plain.get_envs().filter_map(|(name, value)| Some((name, value?))));
    shell
}

#[track_caller]
fn run(project: &Project, words: &str) -> Ran {
    project.start(&mut capped(project, words)).into()
}

/// Gives `submit` an input with no end: `start`, and then `piece` again and again.
#[track_caller]
fn submit_endless(project: &Project, start: &[u8], piece: &[u8]) -> Ran {
    let (reader, mut writer) = io::pipe().unwrap();
    let submit = Process::start(&mut capped(project, "submit"), reader, &project.path("submit"));
    let pieces = piece.repeat((1 << 16) / piece.len() + 1);
    writer.write_all(start).unwrap();
    while writer.write_all(&pieces).is_ok() {}
    submit.into()
}

fn nested(depth: usize) -> String {
    "[".repeat(depth) + &"]".repeat(depth)
}

#[test]
fn a_pipeline_file_may_have_two_mebibytes() {
    let project = Project::new(PIPELINE);
    let padded = |size: usize| format!("{PIPELINE}#{}", "x".repeat(size - PIPELINE.len() - 1));
    project.write("full.toml", padded(2 << 20)).write("over.toml", padded((2 << 20) + 1));
    File::create(project.path("huge.toml")).unwrap().set_len(1 << 30).unwrap();
    run(&project, "check full.toml").success();
    for words in
        ["check over.toml", "check huge.toml", "check /dev/zero", "gpus --classes huge.toml"]
    {
        run(&project, words).failure(2, "the file is larger than 2MiB");
    }
}

#[test]
fn a_pipeline_file_past_its_other_limits_is_refused_in_few_lines() {
    let project = Project::new("");
    let many = |count, each: fn(usize) -> String| (0..count).map(each).collect::<String>();
    let options = "collector.c = { input = 'proofs', output = 'z', strategy = 's', options = ";
    let dotted = format!("{{ {} = ", ["a"; 70].join(".")).repeat(70) + "1" + &"}".repeat(70);
    let inputs = many(2000, |at| format!("'q{at}',"));
    for (text, cause) in [
        (format!("a = {}\n{PIPELINE}", nested(100_000)), "nest more than 80 deep"),
        (format!("{options}{dotted} }}\n{PIPELINE}"), "nest more than 80 deep"),
        (many(50_000, |at| format!("key{at} = 1\n")), "too many faults"),
        ("7\n".repeat(1_000_000), "too many syntax errors"),
        (
            format!("{PIPELINE}[stage.wide]\ninput = [{inputs}]\noutput = 'z'\ncommand = ['x']"),
            "more than 2000 inputs in all",
        ),
    ] {
        project.write("pipeline.toml", text);
        let ran = run(&project, "check pipeline.toml").failure(2, cause);
        assert!(ran.stderr.lines().count() < 500);
    }
}

#[test]
fn a_task_file_that_outgrows_memory_is_refused_at_its_line() {
    let project = Project::new(PIPELINE);
    let too_large = "the input is too large for memory";
    submit_endless(&project, b"1\n{\"block\":2,\"a\":\"", b"x")
        .failure(2, &format!("standard input:2: {too_large}"));
    let task = format!("{{\"block\":1,\"a\":\"{}\"}}\n", "x".repeat(2000));
    submit_endless(&project, b"", task.as_bytes()).failure(2, too_large);
    submit_endless(&project, b"{\"a\":", b"[").failure(2, "nest more than 512 deep");
    submit_endless(&project, b"", b"\0").failure(2, "expected a JSON value");
}

#[test]
fn a_prover_past_the_limits_fails_its_attempt() {
    let project = Project::new(PIPELINE);
    project.write("blocks.json", "1").write("deep", nested(513));
    let fails = |prover: &str, cause| {
        project.script("prove", prover);
        run(&project, "run pipeline.toml --input blocks.json --sandbox off").failure(1, cause);
    };
    fails("truncate -s 17G $out", "the limit is 17179869184");
    fails("truncate -s 1G $out", "expected a JSON value");
    fails("cp deep $out", "nest more than 512 deep");

    project.write("pipeline.toml", format!("{PIPELINE}resident = true"));
    let replies = |reply: &str| {
        let task = r#"task=$(head -n 1 <&3 | cut -d '"' -f 4)"#;
        format!("echo '{{\"protocol\":1}}' >&3\n{task}\n{reply} >&3\nsleep 100")
    };
    fails(&replies("cat /dev/zero"), "a reply is over 65536 bytes");
    let with = |fields| replies(&format!(r#"echo "{{\"task\":\"$task\",{fields}}}""#));
    fails(&with(r#"\"size\":17179869185"#), "the limit is 17179869184");
    fails(&with(r#"\"error\":\"e\",\"note\":$(cat deep)"#), "nest more than 512 deep");
}

/// A node that gives every request this response, and gives its URL.
fn node<R: Read>(response: impl Fn() -> R + Send + 'static) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        for mut socket in listener.incoming().flatten() {
            // The source hangs up when it has had enough.
            _ = io::copy(&mut response(), &mut socket);
            _ = io::copy(&mut socket, &mut io::sink());
        }
    });
    url
}

#[test]
fn a_nodes_reply_past_the_limits_stops_a_new_source() {
    let server = Server::new();
    let project = Project::new(PIPELINE).on(server.url());
    let refuses = |url: String, cause| {
        run(&project, &format!("source --from 1 --rpc {url}")).failure(2, cause);
    };
    let too_large = "the reply is larger than 256MiB";
    refuses(node(|| &b"HTTP/1.1 200 OK\r\nContent-Length: 268435457\r\n\r\n"[..]), too_large);
    let endless = || b"HTTP/1.1 200 OK\r\nConnection: close\r\n\r\n".chain(io::repeat(b' '));
    refuses(node(endless), too_large);
    let body = format!(r#"{{"jsonrpc":"2.0","result":{}}}"#, nested(100_000));
    let head = format!("HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: {}", body.len());
    refuses(node(move || io::Cursor::new(format!("{head}\r\n\r\n{body}"))), "more than 512 deep");
}

#[test]
fn a_record_past_the_limits_is_damaged() {
    let member = include_str!("../../fuzz/seeds/record/member.json");
    let with_advert = |advert: &str| {
        let value = member.replace(r#"{"slots":2}"#, advert).into();
        let entry = Entry { key: Key::sole(Kind::Member), revision: 1, value };
        entry.decode::<Member>().map(drop).map_err(|error| error.to_string())
    };
    let text = |size| format!("\"{}\"", "x".repeat(size));
    assert_eq!((with_advert(&text(7 << 20)), with_advert(&nested(120))), (Ok(()), Ok(())));
    assert!(
        with_advert(&text(8 << 20)).unwrap_err().contains("is damaged: it is larger than 8MiB")
    );
    assert!(with_advert(&nested(100_000)).unwrap_err().contains("is damaged: recursion limit"));
}
