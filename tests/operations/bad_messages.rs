//! What clients and provers get wrong is rejected, and their text stays text.

use std::process::Command;

use serde_json::json;

use crate::site::{PROVE, Site, text};
use crate::support::{Ran, blocks, until};

/// Runs a command with a terminal for its output.
const ON_A_TERMINAL: &str = "import pty, sys; pty.spawn(sys.argv[1:])";

#[test]
fn bad_messages_are_rejected_with_their_reasons_and_stall_nothing() {
    let site = Site::new(&format!("[delivery]\nmax_depth = 4{PROVE}"));
    site.open("all");
    let _agent = site.daemon("agent --name a");
    let bad: [(&str, &[u8], &str); 9] = [
        ("blocks", b"", "expected a JSON value"),
        ("blocks", b"{\"block\":1", "expected ',' or '}'"),
        ("blocks", b"{\"block\":1,\"a\":\"\xff\"}", "not valid UTF-8"),
        ("blocks", b"{\"height\":1}", "block"),
        ("blocks", b"{\"block\":-1}", "block"),
        ("blocks", b"[1,2]", "one task"),
        ("blocks", b"1 2", "nothing after the first value"),
        ("blcoks", b"1", "no stage or collector reads"),
        ("proofs", b"1", "no stage or collector reads"),
    ];
    let publish = |queue, body: &[u8]| {
        until("room", || site.client.publish(&format!("in.{queue}"), body).is_ok());
    };
    bad.iter().for_each(|&(queue, body, _)| publish(queue, body));
    publish("blocks", b"5");
    assert_eq!(blocks(&site.results(1)), [5]);

    let dead = site.dead(bad.len());
    let shown = dead.iter().map(|dead| format!("dead show --json {}", text(&dead["id"])));
    let shown: Vec<_> = shown.map(|words| site.run(&words).success().json()).collect();
    for (queue, body, reason) in bad {
        let input = String::from_utf8_lossy(body);
        let found = shown.iter().find(|dead| dead["queue"] == queue && dead["input"] == *input);
        assert!(text(&found.unwrap()["reason"]).contains(reason), "{found:?}");
    }
    site.run(&format!("dead retry {}", text(&dead[0]["id"]))).failure(2, "never became a task");
    site.run("dead drop --all").success();
    site.dead(0);
    assert_eq!(site.client.state("blob").messages, 0);
    until("the entry subjects to be empty", || site.client.state("in").messages == 0);
}

#[test]
fn a_duplicate_from_either_source_does_no_work_and_is_noted() {
    let site = Site::new(PROVE);
    site.open("all");
    let _agent = site.daemon("agent --name a --slots 1");
    site.run_on("submit", r#"{"block":1}"#).success();
    for body in [r#"{ "block": 1 }"#, "2", "2", "3"] {
        site.client.publish("in.blocks", body).unwrap();
    }
    assert_eq!(blocks(&site.results(3)), [1, 2, 3]);
    until("the entry subject to be empty", || site.client.state("in").messages == 0);

    let noted = site.run("dead list --all --json").success().json();
    assert_eq!(blocks(noted.as_array().unwrap()), [1, 2]);
    assert_eq!(noted[0]["reason"], "it repeats an earlier task");
    assert_eq!((site.dead(0).len(), site.starts().len()), (0, 3));
}

#[test]
fn one_malformed_task_refuses_a_whole_file() {
    let site = Site::new(PROVE);
    site.submit([1]);
    site.run_on("submit", "2\n3\n{\"block\":}\n").failure(2, "standard input:3:");
    assert_eq!(site.unfinished("prove"), 1);
}

#[test]
fn a_payloads_text_becomes_no_path_subject_or_command() {
    let gather = r#"
        hardware_field = "class"

        [collector.gather]
        input = "proofs"
        output = "final"
        strategy = "match"
        count = 1
        group_by = "group"
    "#;
    let site = Site::new(&format!("{PROVE}{gather}"));
    site.prover("echo \"$* $(env)\" >> shared/seen; cp $in $out");
    let _fleet = [site.daemon("agent --name a --slots 1"), site.daemon("collector")];
    let texts = ["../../odd", "odd.*.>", "odd\r\nPING", "$(touch shared/odd)", "{output} odd"];
    let tasks = |field: &str| {
        let tasks = (1..).zip(texts).map(|(block, text)| json!({"block": block, field: text}));
        tasks.map(|task| task.to_string()).collect::<String>()
    };
    site.run_on("submit", tasks("group") + &tasks("class")).success();

    let mut results = site.results(texts.len());
    results.sort_by_key(|result| result["block"].as_u64());
    let groups: Vec<_> =
        results.iter().map(|result| text(&result["payload"][0]["group"])).collect();
    assert_eq!(groups, texts);
    for dead in site.dead(texts.len()) {
        assert!(text(&dead["reason"]).contains("names no class"), "{dead}");
    }
    let root = site.path("").parent().unwrap().display().to_string();
    let seen = site.lines("shared/seen").concat().replace(&root, "");
    let subjects = site.client.subjects("rec.>").concat();
    assert!(seen.contains("--input-path") && !seen.contains("odd"), "{seen}");
    assert!(!subjects.contains("odd") && !site.path("shared/odd").exists());
}

#[test]
fn no_ones_text_reaches_a_terminal_as_an_escape() {
    let gather = r#"
        [collector.gather]
        input = "proofs"
        output = "final"
        strategy = "match"
        count = 2
        group_by = "group"
    "#;
    let site = Site::new(&format!("[delivery]\nmax_attempts = 1{PROVE}{gather}"));
    site.prover(
        r#"case $PROOFMILL_BLOCK in
            1) printf '\033[31mred\302\233\007\rover\n' >&2; exit 1;;
            2) touch "$PROOFMILL_ATTACH_TO/$(printf '\033[31mred')";;
        esac; cp $in $out"#,
    );
    let fleet = [site.daemon("agent --name a"), site.daemon("collector")];
    let group = json!({"block": 3, "group": "\u{1b}[31mred\u{9b}\u{202e}"});
    site.run_on("submit", format!("{{\"block\":1,\"a\":\"\u{9b}\"}} 2 {group}")).success();
    site.client.publish("in.blocks", "\u{1b}[31mred").unwrap();
    site.client.publish("in.\u{1b}[31mred", "4").unwrap();
    let dead = site.dead(4);
    until("the group to wait", || site.run("explain 3").success().stdout.contains("[31mred"));

    let mut said = Vec::from(fleet.each_ref().map(|daemon| daemon.stderr()));
    said.extend(["dead list", "explain"].map(|words| site.run(words).success().stdout));
    said.push(
        site.run_on("submit", "{\"block\":\"\\u001b[31m\u{9b}\"}").failure(2, "block").stderr,
    );
    for id in dead.iter().map(|dead| text(&dead["id"])) {
        said.push(site.run(&format!("dead show {id}")).success().stdout);
        let show = site.command(&format!("dead show {id} --input"));
        let mut command = Command::new("python3");
        command.args(["-c", ON_A_TERMINAL]).arg(show.get_program()).args(show.get_args());
        command.envs(show.get_envs().filter_map(|(name, value)| Some((name, value?))));
        let shown = Ran::from(site.start(command.current_dir(site.path(""))));
        said.push(shown.success().stdout.replace("\r\n", "\n"));
    }
    assert!(said.iter().any(|said| said == "\\u{1b}[31mred\n"), "{said:?}");
    for said in said {
        let steers = |character: char| character.is_control() && character != '\n';
        assert!(!said.contains(steers) && !said.contains('\u{202e}'), "{said:?}");
    }
}
