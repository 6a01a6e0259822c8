//! The settings that get a process into NATS.
//!
//! No flag takes a secret, since `ps` shows flags. Each variable's name begins with `NATS_`, which
//! no prover inherits.

use std::path::{self, Path, PathBuf};
use std::{env, fs};

use proofmill_store::{Login, Tls};

use crate::failure::{Failure, Result};

#[derive(clap::Args)]
#[command(next_help_heading = "Access to NATS")]
pub(crate) struct AccessArgs {
    /// The user, whose password is in NATS_PASSWORD or in a file
    #[arg(long, global = true, env = "NATS_USER", value_name = "NAME", hide_env_values = true)]
    nats_user: Option<String>,
    /// A file that holds the user's password
    #[arg(long, global = true, env = "NATS_PASSWORD_FILE", value_name = "FILE")]
    nats_password_file: Option<PathBuf>,
    /// A file that holds a token, which may also be in NATS_TOKEN
    #[arg(long, global = true, env = "NATS_TOKEN_FILE", value_name = "FILE")]
    nats_token_file: Option<PathBuf>,
    /// A file that holds an NKey's seed
    #[arg(long, global = true, env = "NATS_NKEY", value_name = "FILE", hide_env_values = true)]
    nats_nkey: Option<PathBuf>,
    /// A credentials file, with a user's JWT and seed
    #[arg(long, global = true, env = "NATS_CREDS", value_name = "FILE", hide_env_values = true)]
    nats_creds: Option<PathBuf>,
    /// Insist on TLS, and trust these authorities in place of the host's
    #[arg(long, global = true, env = "NATS_CA", value_name = "FILE")]
    nats_ca: Option<PathBuf>,
    /// This process's certificate, for mutual TLS
    #[arg(long, global = true, env = "NATS_CERT", value_name = "FILE", requires = "nats_key")]
    nats_cert: Option<PathBuf>,
    /// The certificate's key
    #[arg(
        long,
        global = true,
        env = "NATS_KEY",
        value_name = "FILE",
        requires = "nats_cert",
        hide_env_values = true
    )]
    nats_key: Option<PathBuf>,
    /// Begin with the TLS handshake, for a server that has `handshake_first`
    #[arg(long, global = true, env = "NATS_TLS_FIRST")]
    nats_tls_first: bool,
}

impl AccessArgs {
    pub(super) fn login(&self) -> Result<Option<Login>> {
        for (name, path) in
            [("NKEY", &self.nats_nkey), ("CREDS", &self.nats_creds), ("KEY", &self.nats_key)]
        {
            if path.as_deref().is_some_and(is_key_itself) {
                let rule = "takes the path of a file, and not what the file holds";
                return Err(Failure::usage(format!("NATS_{name} {rule}")));
            }
        }
        let password = secret("NATS_PASSWORD", self.nats_password_file.as_deref())?;
        let user = self.nats_user.clone();
        if user.is_some() != password.is_some() {
            let rule = "NATS_USER goes together with NATS_PASSWORD or NATS_PASSWORD_FILE";
            return Err(Failure::usage(rule));
        }
        let password = user.zip(password).map(|(user, password)| Login::Password(user, password));
        let token = secret("NATS_TOKEN", self.nats_token_file.as_deref())?.map(Login::Token);
        let nkey = self.nats_nkey.clone().map(Login::NKey);
        let credentials = self.nats_creds.clone().map(Login::Credentials);
        let mut logins = [password, token, nkey, credentials].into_iter().flatten();
        match (logins.next(), logins.next()) {
            (login, None) => Ok(login),
            _ => Err(Failure::usage(
                "give NATS only one of a password, a token, an NKey and a credentials file",
            )),
        }
    }

    pub(super) fn tls(&self) -> Tls {
        let identity = self.nats_cert.clone().zip(self.nats_key.clone());
        Tls { ca: self.nats_ca.clone(), identity, first: self.nats_tls_first }
    }

    /// The files that no prover may read.
    pub(crate) fn secret_files(&self) -> Vec<PathBuf> {
        let Self { nats_password_file, nats_token_file, nats_nkey, nats_creds, nats_key, .. } =
            self;
        let files = [nats_password_file, nats_token_file, nats_nkey, nats_creds, nats_key];
        (files.into_iter().flatten().filter(|file| !is_key_itself(file)))
            .map(|file| path::absolute(file).unwrap_or_else(|_| file.clone()))
            .collect()
    }
}

/// Other tools take a key in these variables. An error about the missing file would print it.
fn is_key_itself(path: &Path) -> bool {
    let text = path.to_string_lossy();
    (text.starts_with("SU") || text.contains("-----")) && !path.exists()
}

/// The value of `variable`, or else the line in `file`.
fn secret(variable: &str, file: Option<&Path>) -> Result<Option<String>> {
    match (env::var_os(variable).filter(|value| !value.is_empty()), file) {
        (None, None) => Ok(None),
        (Some(_), Some(_)) => {
            Err(Failure::usage(format!("give {variable} or {variable}_FILE, but not both")))
        }
        (Some(value), None) => (value.into_string().map(Some))
            .map_err(|_| Failure::usage(format!("{variable} is not valid UTF-8"))),
        (None, Some(file)) => {
            let text = fs::read_to_string(file).map_err(|cause| {
                Failure::usage(format!("cannot read {variable}_FILE {}: {cause}", file.display()))
            })?;
            Ok(Some(text.trim_end_matches(['\r', '\n']).to_owned()))
        }
    }
}
