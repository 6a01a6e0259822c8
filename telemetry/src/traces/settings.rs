//! Reading OpenTelemetry's standard variables.

use std::collections::BTreeMap;
use std::time::Duration;

use percent_encoding::percent_decode_str;
use proofmill_pipeline::task::Trace;
use ureq::http::{HeaderName, HeaderValue, Uri};

use crate::error::Error;

pub(super) struct Settings {
    pub url: Uri,
    pub headers: Vec<(HeaderName, HeaderValue)>,
    pub timeout: Duration,
    /// How long a step waits for others to share its request.
    pub delay: Duration,
    pub resource: BTreeMap<String, String>,
    pub sampler: Sampler,
}

#[derive(Clone, Copy)]
pub(super) struct Sampler {
    follows_parent: bool,
    ratio: f64,
}

impl Sampler {
    /// It goes by the trace's id, so that all hosts agree.
    pub(super) fn samples(self, trace: u128, parent: Option<Trace>) -> bool {
        // The standard promises randomness only of the low 56 bits.
        const RANGE: u128 = 1 << 56;
        match parent.filter(|_| self.follows_parent) {
            Some(parent) => parent.sampled,
            None => trace % RANGE < (self.ratio * RANGE as f64) as u128,
        }
    }
}

/// A variable that is set, and not empty.
struct Variable {
    name: String,
    value: String,
}

impl Settings {
    /// `None` unless an endpoint is given.
    pub(super) fn of_process() -> Result<Option<Self>, Error> {
        let is =
            |name, value| variable(name).is_some_and(|it| it.value.eq_ignore_ascii_case(value));
        let off = is("SDK_DISABLED", "true") || is("TRACES_EXPORTER", "none");
        let Some(endpoint) = exporter("ENDPOINT").filter(|_| !off) else { return Ok(None) };
        if let Some(protocol) = exporter("PROTOCOL").filter(|it| it.value != "http/protobuf") {
            return Err(protocol.unfit("proofmill speaks only http/protobuf"));
        }
        let mut resource = BTreeMap::from([
            ("service.name".to_owned(), "proofmill".to_owned()),
            ("service.version".to_owned(), env!("CARGO_PKG_VERSION").to_owned()),
        ]);
        if let Some(attributes) = variable("RESOURCE_ATTRIBUTES") {
            resource.extend(attributes.pairs()?);
        }
        resource.extend(variable("SERVICE_NAME").map(|it| ("service.name".to_owned(), it.value)));
        let millis = |given: Option<Variable>, usual| {
            given.map_or(Ok(usual), |it| {
                it.value.parse::<u32>().map_err(|_| it.unfit("it is a number of milliseconds"))
            })
        };
        Ok(Some(Self {
            url: endpoint.url()?,
            headers: exporter("HEADERS").map_or(Ok(Vec::new()), |it| it.headers())?,
            timeout: Duration::from_millis(millis(exporter("TIMEOUT"), 10_000)?.into()),
            delay: Duration::from_millis(millis(variable("BSP_SCHEDULE_DELAY"), 1000)?.into()),
            resource,
            sampler: sampler()?,
        }))
    }
}

fn sampler() -> Result<Sampler, Error> {
    let Some(sampler) = variable("TRACES_SAMPLER") else {
        return Ok(Sampler { follows_parent: true, ratio: 1.0 });
    };
    let rule = sampler.value.strip_prefix("parentbased_");
    let ratio = match (rule.unwrap_or(&sampler.value), variable("TRACES_SAMPLER_ARG")) {
        ("always_on", _) | ("traceidratio", None) => 1.0,
        ("always_off", _) => 0.0,
        ("traceidratio", Some(given)) => {
            let ratio = given.value.parse().ok().filter(|ratio| (0.0..=1.0).contains(ratio));
            ratio.ok_or_else(|| given.unfit("it is a number from 0 to 1"))?
        }
        _ => {
            let rules = "use always_on, always_off or traceidratio, perhaps after parentbased_";
            return Err(sampler.unfit(rules));
        }
    };
    Ok(Sampler { follows_parent: rule.is_some(), ratio })
}

fn variable(name: &str) -> Option<Variable> {
    let name = format!("OTEL_{name}");
    let value = std::env::var_os(&name)?.to_string_lossy().trim().to_owned();
    (!value.is_empty()).then_some(Variable { name, value })
}

/// The setting for traces, or else that for all signals.
fn exporter(name: &str) -> Option<Variable> {
    variable(&format!("EXPORTER_OTLP_TRACES_{name}"))
        .or_else(|| variable(&format!("EXPORTER_OTLP_{name}")))
}

impl Variable {
    fn unfit(&self, rule: &str) -> Error {
        Error::Variable(self.name.clone(), rule.to_owned())
    }

    fn url(&self) -> Result<Uri, Error> {
        let url = match self.name.contains("TRACES") {
            true => self.value.clone(),
            false => format!("{}/v1/traces", self.value.trim_end_matches('/')),
        };
        let url = url.parse::<Uri>().ok();
        url.filter(|url| matches!(url.scheme_str(), Some("http" | "https")))
            .ok_or_else(|| self.unfit("it is an http:// or https:// URL"))
    }

    fn pairs(&self) -> Result<Vec<(String, String)>, Error> {
        let decode = |text: &str| percent_decode_str(text.trim()).decode_utf8_lossy().into_owned();
        let pair =
            |pair: &str| pair.split_once('=').map(|(key, value)| (decode(key), decode(value)));
        let pairs = self.value.split_terminator(',').map(pair).collect::<Option<_>>();
        pairs.ok_or_else(|| self.unfit("it is KEY=VALUE, with commas between several"))
    }

    fn headers(&self) -> Result<Vec<(HeaderName, HeaderValue)>, Error> {
        let header = |(name, value): (String, String)| name.parse().ok().zip(value.parse().ok());
        let headers = self.pairs()?.into_iter().map(header).collect::<Option<_>>();
        headers.ok_or_else(|| self.unfit("it has a character that no header may hold"))
    }
}
