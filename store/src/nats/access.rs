//! What a process shows a server, and what it trusts. Nothing that holds a secret can be printed.

use std::fs;
use std::path::{Path, PathBuf};

use async_nats::{ConnectOptions, ServerAddr};
use percent_encoding::percent_decode_str;

use crate::error::{Error, Result};

/// Who a process says it is.
#[derive(Clone, PartialEq, Eq)]
pub enum Login {
    /// A user's name and password.
    Password(String, String),
    /// The server's token.
    Token(String),
    /// A file with an NKey's seed.
    NKey(PathBuf),
    /// A file with a user's JWT and seed.
    Credentials(PathBuf),
}

/// Any of these makes TLS a must, as does a `tls://` URL.
#[derive(Clone, Default)]
pub struct Tls {
    /// The authorities to trust, in place of the host's.
    pub ca: Option<PathBuf>,
    /// This process's certificate and key.
    pub identity: Option<(PathBuf, PathBuf)>,
    /// Whether the handshake comes before the server's greeting.
    pub first: bool,
}

impl Login {
    pub(crate) fn apply(&self, options: ConnectOptions) -> Result<ConnectOptions> {
        // The parsers' own errors may quote what they read.
        let lacks =
            |path: &Path, what| Error::Unusable(format!("{} holds no {what}", path.display()));
        match self {
            Self::Password(user, password) => {
                Ok(options.user_and_password(user.clone(), password.clone()))
            }
            Self::Token(token) => Ok(options.token(token.clone())),
            Self::NKey(path) => {
                let text = read(path, "NKey")?;
                let seed = text.lines().map(str::trim).find(|line| line.starts_with("SU"));
                Ok(options.nkey(seed.ok_or_else(|| lacks(path, "user's NKey seed"))?.to_owned()))
            }
            Self::Credentials(path) => (options.credentials(&read(path, "credentials")?))
                .map_err(|_| lacks(path, "user's JWT and seed")),
        }
    }

    pub(crate) fn describe(&self) -> String {
        match self {
            Self::Password(..) => "the user and password".to_owned(),
            Self::Token(_) => "the token".to_owned(),
            Self::NKey(path) => format!("the NKey in {}", path.display()),
            Self::Credentials(path) => format!("the credentials in {}", path.display()),
        }
    }
}

impl Tls {
    pub(crate) fn apply(&self, mut options: ConnectOptions) -> Result<ConnectOptions> {
        if let Some(ca) = &self.ca {
            check_pem(ca, "CA", "CERTIFICATE")?;
            options = options.add_root_certificates(ca.clone()).require_tls(true);
        }
        if let Some((certificate, key)) = &self.identity {
            check_pem(certificate, "certificate", "CERTIFICATE")?;
            check_pem(key, "key", "PRIVATE KEY")?;
            options =
                options.add_client_certificate(certificate.clone(), key.clone()).require_tls(true);
        }
        Ok(if self.first { options.tls_first() } else { options })
    }
}

/// The servers in `urls`, and the login that the first one holds. The client logs the URLs that it
/// is given, so they are stripped of it.
pub(crate) fn servers(urls: &str) -> Result<(Vec<ServerAddr>, Option<Login>)> {
    // Where a password has a stray `/`, `,` or `#`, a part of it would pass for a host's name.
    let invalid = || {
        Error::Unusable(
            "the NATS URL is not valid: give nats://HOST:PORT or tls://HOST:PORT, with any \
             password percent-encoded, and the same or none in each further URL"
                .to_owned(),
        )
    };
    let decode = |text: &str| {
        percent_decode_str(text).decode_utf8().map(String::from).map_err(|_| invalid())
    };
    let (mut servers, mut first) = (Vec::new(), None);
    for text in urls.split(',') {
        let mut url = text.trim().parse::<ServerAddr>().map_err(|_| invalid())?.into_inner();
        let login = match (url.username(), url.password()) {
            ("", None) => None,
            (token, None) => Some(Login::Token(decode(token)?)),
            (user, Some(password)) => Some(Login::Password(decode(user)?, decode(password)?)),
        };
        let first = first.get_or_insert_with(|| login.clone());
        let has_more = url.path().len() > 1 || url.query().or(url.fragment()).is_some();
        if has_more || (login.is_some() && login != *first) {
            return Err(invalid());
        }
        url.set_password(None).and(url.set_username("")).map_err(|()| invalid())?;
        servers.push(ServerAddr::from_url(url).map_err(|_| invalid())?);
    }
    Ok((servers, first.flatten()))
}

fn read(path: &Path, what: &str) -> Result<String> {
    fs::read_to_string(path).map_err(|cause| {
        Error::Unusable(format!("cannot read the NATS {what} file {}: {cause}", path.display()))
    })
}

/// The client reads these files anew for each connection, but its errors do not name them.
fn check_pem(path: &Path, what: &str, label: &str) -> Result<()> {
    let holds = read(path, what)?.contains(&format!("{label}-----"));
    holds.then_some(()).ok_or_else(|| {
        Error::Unusable(format!("{} holds no {} in PEM form", path.display(), label.to_lowercase()))
    })
}
