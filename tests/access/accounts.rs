//! Accounts and servers with limits, as a managed service sets them.

use nkeys::KeyPair;
use serde_json::{Value, json};

use crate::logins::jwt;
use crate::site::{PIPELINE, Site, Variables};
use crate::support::nats::{NEWEST, OLDEST, api, limited_account, streams};
use crate::support::{Ran, Server, blocks, until};

/// `account` begins with its storage, and `server` holds the server's own JetStream settings.
fn limited(version: &str, account: &str, server: &str) -> Site {
    let config =
        limited_account(account).replace("jetstream {}", &format!("jetstream {{ {server} }}"));
    Site::on(Server::with(version, &config), "")
}

fn config(site: &Site, part: &str) -> Value {
    api(&site.server.url(), &format!("STREAM.INFO.proofmill_p_{part}"), json!({}))["config"].take()
}

/// Has a proof made that is stored in chunks, and waits for its history.
fn prove(site: &Site, variables: Variables) {
    site.project.script("prove", "printf '\"%01200000d\"' 0 > $out; echo proved");
    let mut agent = site.agent("", variables);
    site.run("submit", variables, "1").success();
    let results = site.run("results --count 1 --timeout 100s", variables, "").success();
    assert_eq!(blocks(&results.json_lines()), [1]);
    until("the history", || {
        site.run("explain 1 --json", variables, "").stdout.contains("\"attempt\"")
    });
    assert!(agent.is_running() && !agent.stderr().contains("will not see"), "{}", agent.stderr());
}

/// The limits in `doctor`'s report whose names start so. Other checks depend on the host.
fn reported(site: &Site, name: &str) -> Value {
    let report = site.project.run("doctor --json").json();
    let is_named =
        |row: &&Value| row["limit"]["name"].as_str().is_some_and(|it| it.starts_with(name));
    report.as_array().unwrap().iter().find(is_named).unwrap_or_else(|| panic!("{report:#}")).clone()
}

#[test]
fn an_account_with_every_kind_of_limit_needs_no_tuning() {
    let account = "128M, max_bytes_required: true, disk_max_stream_bytes: 3M, max_streams: 5, \
                   max_consumers: 30, max_ack_pending: 1";
    for version in [NEWEST, OLDEST] {
        let site = limited(version, account, "limits { duplicate_window: \"1m\" }");
        prove(&site, &[]);
        assert_eq!(config(&site, "blob")["max_bytes"], 3_000_000);
        assert_eq!(config(&site, "out")["duplicate_window"], 60_000_000_000_u64);
    }
}

#[test]
fn streams_that_must_have_sizes_share_the_storage_and_leave_room() {
    let site = limited(NEWEST, "320MB, max_bytes_required: true", "");
    let submits =
        ["1", "2", "3"].map(|block| site.project.feed(&mut site.command("submit", &[]), block));
    for submit in submits {
        Ran::from(submit).success();
    }
    let mebibytes = |site: &Site| {
        ["blob", "rec", "out", "in"]
            .map(|part| config(site, part)["max_bytes"].as_u64().unwrap() >> 20)
    };
    assert_eq!(mebibytes(&site), [120, 60, 40, 20]);
    site.project.write("pipeline.toml", PIPELINE.replace("\"p\"", "\"second\""));
    site.project.submit([1]);

    // Here only the server has a limit, and it tells nobody.
    let site = limited(NEWEST, "-1, max_bytes_required: true", "max_file_store: 700MB");
    prove(&site, &[]);
    assert_eq!(mebibytes(&site), [192, 96, 64, 32]);
}

#[test]
fn a_limit_that_leaves_no_room_is_named_and_nothing_is_created() {
    for (account, server, cause) in [
        ("1G, max_streams: 3", "", "(streams: 4 needed, 3 allowed)"),
        ("0", "", "storage for each replica of 1"),
        ("8MB, max_bytes_required: true", "", "32MiB needed, 8MiB allowed"),
        ("1G, max_bytes_required: true, disk_max_stream_bytes: 1MB", "", "size of one stream"),
        ("1G", "limits { duplicate_window: \"59s\" }", "could store a result twice"),
    ] {
        let site = limited(NEWEST, account, server);
        site.refuses(&[], cause);
        assert_eq!(streams(&site.server.url()), [""; 0]);
    }
}

#[test]
fn a_stream_that_forgets_results_too_soon_is_refused() {
    let site = Site::new("");
    site.project.submit([1]);
    let mut config = config(&site, "out");
    config["duplicate_window"] = 1_000_000_000.into();
    api(&site.server.url(), "STREAM.UPDATE.proofmill_p_out", config);
    site.project
        .run("agent")
        .failure(2, "raise the duplicate_window of the stream proofmill_p_out");
    assert_eq!(reported(&site, "duplicate window")["works"], false);
}

#[test]
fn an_agent_that_gets_too_few_consumers_stops_and_doctor_says_how_many() {
    let site = limited(NEWEST, "1G, max_consumers: 2, max_streams: 9", "");
    let row = reported(&site, "consumers");
    assert_eq!((&row["works"], &row["limit"]["allowed"]), (&false.into(), &2.into()));
    let table = site.project.run("doctor").failure(1, "failed").stdout;
    for line in
        ["FAILED  NATS consumers on one stream: ", "ok      NATS streams: 5 needed, 9 allowed"]
    {
        assert!(table.contains(line), "{table}");
    }
    site.project.run("agent").failure(2, "NATS allows no more consumers on proofmill_p_rec");

    let needed = &row["limit"]["needed"];
    prove(&limited(NEWEST, &format!("1G, max_consumers: {needed}"), ""), &[]);
}

#[test]
fn doctor_weighs_max_store_against_the_account_and_creates_nothing() {
    let server = Server::with(NEWEST, &limited_account("1GB"));
    let site = Site::on(server, "[delivery]\nmax_store = '2GiB'");
    let limit = json!({ "name": "storage for each replica of 1", "unit": "bytes", "allowed": 1 << 30, "needed": 2_u64 << 30 });
    let row = reported(&site, "storage");
    assert_eq!((&row["works"], &row["limit"]), (&false.into(), &limit));
    assert_eq!(streams(&site.server.url()), [""; 0]);

    let unnamed = site.project.start(site.project.command("doctor").env_remove("NATS_URL"));
    let unnamed = Ran::from(unnamed);
    assert!(!(unnamed.stdout + &unnamed.stderr).contains("NATS"));
}

#[test]
fn an_account_with_tiers_gets_the_replicas_that_it_has_room_for() {
    let tier = |megabytes: u64| json!({ "disk_storage": megabytes << 20, "streams": 5, "consumer": 30, "max_bytes_required": true });
    let tiers = [
        ("both", json!({ "R1": tier(1), "R3": tier(64) })),
        ("single", json!({ "R1": tier(64) })),
        ("triple", json!({ "R3": tier(64) })),
    ];
    let (operator, system) = (KeyPair::new_operator(), KeyPair::new_account());
    let accounts = tiers.map(|(name, tiers)| (name, KeyPair::new_account(), tiers));
    let preload = |account: &KeyPair, tiers: &Value| {
        let limits =
            json!({ "subs": -1, "data": -1, "payload": -1, "conn": -1, "tiered_limits": tiers });
        let claims = json!({ "type": "account", "limits": limits });
        format!("{}: \"{}\"\n", account.public_key(), jwt(&operator, account, claims))
    };
    let config = format!(
        "jetstream {{}}\noperator: \"{}\"\nsystem_account: {}\nresolver: MEMORY\nresolver_preload {{\n{}{}}}",
        jwt(&operator, &operator, json!({ "type": "operator" })),
        system.public_key(),
        preload(&system, &Value::Null),
        accounts.iter().map(|(_, account, tiers)| preload(account, tiers)).collect::<String>(),
    );
    let mut servers = Server::cluster_with(NEWEST, &config);
    let site = Site::on(servers.remove(0), "");
    for (name, account, _) in &accounts {
        let user = KeyPair::new_user();
        let claims = json!({ "type": "user", "subs": -1, "data": -1, "payload": -1 });
        let parts = [
            ("NATS USER JWT", jwt(account, &user, claims)),
            ("USER NKEY SEED", user.seed().unwrap()),
        ];
        let parts = parts.map(|(label, part)| {
            format!("-----BEGIN {label}-----\n{part}\n------END {label}------\n\n")
        });
        site.project.write(name, parts.concat());
    }
    prove(&site, &[("NATS_CREDS", "both")]);
    let report = site.run("doctor --nats-creds both", &[], "").stdout;
    assert!(report.contains("ok      NATS storage for each replica of 3"), "{report}");
    site.run("submit --nats-creds single", &[], "1").failure(0, "so streams get one");
    site.run("submit --nats-creds triple", &[], "1").failure(2, "in the tier R1");
}
