//! Passwords, tokens, NKeys and credentials files.

use std::fs;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use nkeys::KeyPair;
use serde_json::{Value, json};

use crate::site::Site;
use crate::support::nats::own_address;

const USER: (&str, &str) = ("NATS_USER", "u");
const PASSWORD: &str = "s3cr3t/@,";
const ONE_USER: &str = r#"authorization { user: u, password: "s3cr3t/@," }"#;

fn url_with(site: &Site, login: &str) -> String {
    site.server.url().replace("//", &format!("//{login}@"))
}

#[test]
fn a_password_comes_from_the_environment_a_file_or_the_url() {
    let site = Site::new(ONE_USER);
    site.project.write("password", format!("{PASSWORD}\n"));
    let url = url_with(&site, "u:s3cr3t%2F%40%2C");
    site.admits(&[USER, ("NATS_PASSWORD", PASSWORD)]);
    site.admits(&[USER, ("NATS_PASSWORD_FILE", "password")]);
    site.admits(&[("NATS_URL", &url)]);
    site.run(&format!("submit --nats {url}"), &[], "2").failure(0, "`ps` shows");

    site.refuses(&[], "wants a login");
    site.refuses(&[USER, ("NATS_PASSWORD", "not-s3cr3t")], "refused the user and password");
    site.refuses(&[("NATS_URL", &url_with(&site, "u:not-s3cr3t"))], "refused the user and");
    site.refuses(&[USER, ("NATS_PASSWORD_FILE", "absent")], "NATS_PASSWORD_FILE absent: No such");
    site.refuses(&[USER], "goes together with NATS_PASSWORD");
    site.refuses(&[("NATS_URL", &url), ("NATS_TOKEN", "s3cr3t")], "holds a login, and another");
    for stray in ["s3cr3t/x", "s3cr3t,x", "s3cr3t#x", "u:s3cr3t/x", "s3cr3t?x"] {
        site.refuses(&[("NATS_URL", &url_with(&site, stray))], "percent-encoded");
    }
}

#[test]
fn of_several_servers_one_that_is_up_is_used() {
    let site = Site::new(ONE_USER);
    let urls = |login| format!("nats://{login}@{}:4222, {}", own_address(), site.server.url());
    site.admits(&[("NATS_URL", &urls("u:s3cr3t%2F%40%2C"))]);
    site.refuses(&[("NATS_URL", &urls("u:not-s3cr3t"))], "refused the user and password");
}

#[test]
fn a_token_comes_from_the_environment_a_file_or_the_url() {
    let site = Site::new("authorization { token: s3cr3t }");
    site.project.write("token", "s3cr3t\n");
    site.admits(&[("NATS_TOKEN", "s3cr3t")]);
    site.admits(&[("NATS_TOKEN_FILE", "token")]);
    site.admits(&[("NATS_URL", &url_with(&site, "s3cr3t"))]);
    site.refuses(&[("NATS_TOKEN", "not-s3cr3t")], "refused the token");
    site.refuses(&[("NATS_TOKEN", "s3cr3t"), ("NATS_TOKEN_FILE", "token")], "not both");
    site.refuses(&[("NATS_TOKEN", "s3cr3t"), ("NATS_CREDS", "token")], "only one of");
}

#[test]
fn an_agent_whose_token_is_withdrawn_stops_and_says_so() {
    let mut site = Site::new("authorization { token: s3cr3t }");
    let mut agent = site.agent("--log trace", &[("NATS_TOKEN", "s3cr3t")]);
    let file = site.server.folder().join("nats.conf");
    fs::write(&file, fs::read_to_string(&file).unwrap().replace("s3cr3t", "another")).unwrap();
    site.server.restart();
    assert_eq!(agent.wait().code(), Some(2));
    assert!(agent.stderr().contains("no longer lets this process connect: authorization"));
    site.assert_discreet(&agent.stderr());
}

#[test]
fn an_nkey_is_read_from_its_file() {
    let [known, unknown] = [(); 2].map(|()| KeyPair::new_user());
    let mut site =
        Site::new(&format!("authorization {{ users: [{{ nkey: {} }}] }}", known.public_key()));
    let [seed, other] = [known, unknown].map(|key| key.seed().unwrap());
    site.secrets.extend([seed[..20].to_owned(), other.clone()]);
    site.project.write("known", format!("{seed}\n")).write("unknown", other);
    site.project.write("cut", &seed[..30]);
    site.admits(&[("NATS_NKEY", "known")]);
    site.refuses(&[("NATS_NKEY", "unknown")], "refused the NKey in unknown");
    site.refuses(&[("NATS_NKEY", "cut")], "cannot sign with the NKey in cut");
    site.refuses(&[("NATS_NKEY", "prove")], "prove holds no user's NKey seed");
    site.refuses(&[("NATS_NKEY", "absent")], "NKey file absent: No such file");
    site.refuses(&[("NATS_NKEY", &seed)], "takes the path of a file");
}

pub(crate) fn jwt(issuer: &KeyPair, subject: &KeyPair, mut claims: Value) -> String {
    let encode = |bytes: &[u8]| BASE64_URL_SAFE_NO_PAD.encode(bytes);
    claims["version"] = 2.into();
    let body = json!({ "iss": issuer.public_key(), "sub": subject.public_key(), "iat": 1, "nats": claims });
    let parts = [json!({ "typ": "JWT", "alg": "ed25519-nkey" }), body];
    let signed = parts.map(|part| encode(part.to_string().as_bytes())).join(".");
    format!("{signed}.{}", encode(&issuer.sign(signed.as_bytes()).unwrap()))
}

#[test]
fn a_credentials_file_gets_into_an_operators_account() {
    let operator = KeyPair::new_operator();
    let [system, account, stranger] = [(); 3].map(|()| KeyPair::new_account());
    let preload = |account: &KeyPair, storage: i64| {
        let limits =
            json!({ "subs": -1, "data": -1, "payload": -1, "conn": -1, "disk_storage": storage });
        let claims = json!({ "type": "account", "limits": limits });
        format!("{}: \"{}\"", account.public_key(), jwt(&operator, account, claims))
    };
    let mut site = Site::new(&format!(
        "operator: \"{}\"\nsystem_account: {}\nresolver: MEMORY\nresolver_preload {{ {}, {} }}",
        jwt(&operator, &operator, json!({ "type": "operator" })),
        system.public_key(),
        preload(&system, 0),
        preload(&account, -1),
    ));
    for (name, issuer) in [("known", &account), ("unknown", &stranger)] {
        let user = KeyPair::new_user();
        let claims = json!({ "type": "user", "subs": -1, "data": -1, "payload": -1 });
        let parts = [jwt(issuer, &user, claims), user.seed().unwrap()];
        let blocks = ["NATS USER JWT", "USER NKEY SEED"].iter().zip(&parts).map(|(label, part)| {
            format!("-----BEGIN {label}-----\n{part}\n------END {label}------\n\n")
        });
        site.project.write(name, blocks.collect::<String>());
        site.secrets.extend(parts);
    }
    site.admits(&[("NATS_CREDS", "known")]);
    site.refuses(&[("NATS_CREDS", "unknown")], "refused the credentials in unknown");
    site.refuses(&[("NATS_CREDS", "prove")], "prove holds no user's JWT and seed");
    site.refuses(&[("NATS_CREDS", "absent")], "credentials file absent: No such file");
}
