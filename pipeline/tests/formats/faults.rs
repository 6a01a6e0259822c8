//! Faults within one table.

use proofmill_pipeline::file::parse_classes;

use crate::{as_people_save, check, parse};

const STAGE: &str = "[stage.prove]\ninput = 'blocks'\noutput = 'proofs'\ncommand = ['prover']";

#[test]
fn faults_of_every_kind_come_at_once() {
    check(
        r#"name = "my rollup" #! not a valid name
        [delivery]
        heartbeat = "10s" #! under two heartbeats
        [stage.split]
        input = "blocks"
        output = "chunks"
        comand = ["./split.sh"] #! did you mean `command`?
        timeout = 40m #! invalid TOML
        [stage.prove]
        input = "chunk" #! did you mean `chunks`?
        output = "proofs"
        composer = "chunk"
        memory = "16G" #! not a size
        [stage.again]
        input = "loop"
        output = "loop" #! cycle
        composer = "again""#,
    );
}

#[test]
fn faults_are_rendered_with_file_line_and_fix_however_the_file_was_saved() {
    let file = format!("name = 'a'\n\n{STAGE}\nrecycle_after = 3\ntimout = '1s'\n");
    for bytes in as_people_save(&file) {
        assert_eq!(
            parse(bytes).unwrap_err().render("p.toml"),
            "p.toml:7: warning: stage.prove.recycle_after: this has no effect, as the command starts anew for each task\n  \
             fix: remove it, or set `resident = true`\n\
             p.toml:8: unknown key `timout` in [stage.prove]\n  \
             fix: did you mean `timeout`?"
        );
    }
}

#[test]
fn a_syntax_error_is_one_fault_and_hides_no_later_one() {
    for broken in [
        "output = proofs",
        "output = \"proofs",
        "output \"proofs\"",
        "output: \"proofs\"",
        "output =",
        "output = “proofs”",
        "output = \"pro\\ofs\"",
    ] {
        check(&format!(
            "name = 'a'\n[stage.a]\ninput = 'blocks'\n{broken} #! invalid TOML\ncomposer = 'a'\ncpus = 0 #! out of range"
        ));
    }
    check(&format!("name = 'a'\n{STAGE}\ninput = 'b' #! duplicate key"));
    check(&format!("name = 'a'\n{STAGE}\ncpus =\u{a0}2 #! no-break"));
    check(&format!("name = 'a'\n{STAGE}\ntimeout = “1s” #! curly quotes"));
    check(&format!("name = 'a'\n{}", STAGE.replacen(']', " #! closing bracket", 1)));
    check(&format!("name = 'a'\n{STAGE}\n{}", STAGE.replacen(']', "] #! duplicate key", 1)));
    check("name = 'a'\n[stage.a]\ncommand = ['a' 'b'] #! invalid TOML\ninput = 'a'\noutput = 'b'");
}

#[test]
fn an_unclosed_list_is_reported_where_it_starts() {
    check(&format!(
        "name = 'a'\n[stage.a]\ninput = 'a'\ncommand = ['a', 'b' #! closing bracket\noutput = 'blocks'\n{STAGE}"
    ));
}

#[test]
fn a_syntax_error_in_a_value_of_many_lines_hides_no_later_fault() {
    for lines in [
        "setup = [\n'a'\n'b', #! comma\n]",
        "env = {\nA = 'a',\nB = b, #! invalid TOML\n}",
        "env = { A = 'a' #! invalid TOML",
        "timeout = '''1s #! not closed",
        "hardware = gpu #! invalid TOML\nvram = '1GB'",
    ] {
        check(&format!("name = 'a'\n{STAGE}\n{lines}\ncpus = 0 #! out of range"));
    }
}

#[test]
fn a_file_of_another_kind_is_given_up_on() {
    let faults = parse("name: rollup\n".repeat(1000)).unwrap_err();
    assert_eq!(faults.len(), 21);
    assert!(faults[20].problem.cause.contains("too many syntax errors"));
}

#[test]
fn a_missing_or_misshapen_table_is_a_fault() {
    check(" #! has no `name` #! has no stage or collector");
    check("name = 'a' #! has no stage or collector\n[stage]");
    check("name = 'a'\n[stages.a] #! did you mean `stage`?\ninput = 'a'");
    check("name = 'a'\n[stage] #! [stage.my_name]\ninput = 'a'\noutput = 'b'");
    check("name = 'a'\n[[stage]] #! [stage.my_name]\ninput = 'a'");
    check(&format!("name = 'a'\ndelivery = 3 #! expected a table\n{STAGE}"));
    check("name = 'a'\n[stage._] #! reserved #! no `input` #! no `output` #! no `command` or");
    check("name = 'a'\n[collector.c] #! no `strategy`\ninput = 'a'\noutput = 'b'");
}

#[test]
fn a_bad_stage_key_is_a_fault() {
    for line in [
        "composer = 'x' #! also has a `command`",
        "fan_out = 'true' #! without quotes",
        "hardware = 'gpus' #! did you mean `gpu`?",
        "gpu = 1 #! did you mean `hardware`?",
        "colour = 1 #! the keys here are input, output",
        "vram = '8GB' #! `cpu` takes no GPU",
        "hardwre = 'gpu' #! did you mean `hardware`?\nvram = '8GB'",
        "hardware_field = 'class'\nvram = '8GB'",
        "memory = 16 #! with a unit",
        "memory = '0GB' #! zero",
        "cpus = nan #! out of range",
        "cpus = '4' #! without quotes",
        "max_processes = 0 #! out of range",
        "max_processes = 99999999999999999999999999999999999999999 #! out of range",
        "memlock = 'all' #! \"unlimited\"",
        "timeout = '0s' #! zero",
        "kill_grace = '0s'",
        "setup = 'make keys' #! [\"make\", \"keys\"]",
        "setup = [] #! names no program",
        "setup = [\"a\\u0000\"] #! NUL",
        "env = { THREADS = 4 } #! stage.prove.env.THREADS: expected a string",
        "env = { 'A=B' = 'c' } #! no variable can have this name",
        "writable = ['~/keys'] #! no shell expands",
        "no_retry_exit_codes = [0] #! from 1 to 255",
        "cuda_devices = 'uid' #! did you mean `uuid`?",
        "\"\\u001b[2J\" = 1 #! `\\u{1b}[2J`",
    ] {
        check(&format!("name = 'a'\n{STAGE}\n{line}"));
    }
    for lines in [
        "input = [] #! empty\ncomposer = 'x'",
        "input = ['a', 'a'] #! listed twice\ncomposer = 'x'",
        "input = 'a..b' #! single dots\ncomposer = 'x'",
        "input = 'a'\ncomposer = 'x'\nresident = false #! always resident",
        "input = 'a'\ncommand = ['x', '{input}'] #! resident command\nresident = true",
        "input = 'a'\ncommand = ['x', '{input}']",
    ] {
        check(&format!("name = 'a'\n[stage.s]\noutput = 'z'\n{lines}"));
    }
}

#[test]
fn copies_must_suffice_for_accept_and_hedging() {
    for lines in [
        "max_in_flight = 0 #! out of range",
        "copies = 9 #! from 1 to 8",
        "accept = 0 #! from 1 to 8",
        "accept = 3\ncopies = 2 #! write at least 3",
        "hedge_after = '1m'\ncopies = 1 #! one to spare",
        "hedge_after = '1m' #! lower `accept`\naccept = 8",
        "hedge_after = 60 #! with a unit",
        "fan_out = true\naccept = 2 #! fan out in a later stage",
        "fan_out = true\ncopies = 2",
    ] {
        check(&format!("name = 'a'\n{STAGE}\n{lines}"));
    }
}

#[test]
fn a_bad_or_conflicting_delivery_key_is_a_fault() {
    for lines in [
        "lease = '2s'",
        "lease = '1999ms' #! set `lease = \"5s\"`",
        "lease = '1 minute' #! not a duration\nheartbeat = '10s'",
        "heartbeat = '0ms' #! zero",
        "retry_backoff = '0s'",
        "keep_done = '59s' #! at least \"1m\"",
        "lease = '5m'\nkeep_results = '2m' #! at least \"5m\"",
        "max_attempts = 0 #! out of range",
        "max_store = 1000 #! with a unit",
        "reorg_depth = 0",
        "reorg_depth = -1 #! out of range",
        "retries = 3 #! did you mean `max_attempts`?",
    ] {
        check(&format!("name = 'a'\n{STAGE}\n[delivery]\n{lines}"));
    }
}

#[test]
fn a_bad_class_is_a_fault() {
    for lines in [
        "[class.cpu] #! always means",
        "[class.x]\ngpus = 0 #! yet sets `min_vram`\nmin_vram = '1GB'",
        "[class.x]\nmin_compute = 86 #! not a compute capability",
        "[class.x]\ntags = 'spot' #! square brackets",
        "[class.x]\ntags = ['bare metal'] #! not a valid name",
    ] {
        check(&format!("name = 'a'\n{STAGE}\n{lines}"));
    }
    check(&format!("name = 'a'\nhost_classes = ['cpu'] #! always means\n{STAGE}"));
    let faults = parse_classes(b"[class.a]\n[stage.b]").unwrap_err();
    assert!(faults.to_string().starts_with("line 2: unknown table `stage`"), "{faults}");
}

#[test]
fn a_file_that_is_not_text_is_refused() {
    let faults = parse(b"name = 'a'\n# caf\xe9\n").unwrap_err();
    assert_eq!(
        faults.to_string(),
        "line 2: the text is not valid UTF-8\n  fix: save the file as UTF-8"
    );
}
