//! Steps as OTLP spans.

use std::collections::BTreeMap;

use opentelemetry_proto::tonic::collector::trace::v1::ExportTraceServiceRequest;
use opentelemetry_proto::tonic::common::v1::any_value::Value;
use opentelemetry_proto::tonic::common::v1::{AnyValue, InstrumentationScope, KeyValue};
use opentelemetry_proto::tonic::resource::v1::Resource;
use opentelemetry_proto::tonic::trace::v1::span::{Link, SpanKind};
use opentelemetry_proto::tonic::trace::v1::status::StatusCode;
use opentelemetry_proto::tonic::trace::v1::{ResourceSpans, ScopeSpans, Span, Status};
use proofmill_pipeline::task::{Step, StepOutcome, Timestamp, Trace};
use prost::Message;

/// What OpenTelemetry's own SDKs keep.
const MOST_LINKS: usize = 128;

pub(super) fn request(resource: &BTreeMap<String, String>, steps: &[Step]) -> Vec<u8> {
    let attributes = resource.iter().map(|(key, value)| text(key, value)).collect();
    let resource = Some(Resource { attributes, ..Resource::default() });
    let scope = Some(InstrumentationScope { name: "proofmill".to_owned(), ..Default::default() });
    let spans = steps.iter().flat_map(spans).collect();
    let scope_spans = vec![ScopeSpans { scope, spans, ..ScopeSpans::default() }];
    let resource_spans = vec![ResourceSpans { resource, scope_spans, ..ResourceSpans::default() }];
    ExportTraceServiceRequest { resource_spans }.encode_to_vec()
}

/// The step's own span, and one below it for each of its parts.
fn spans(step: &Step) -> Vec<Span> {
    let Some(own) = step.span.own else { return Vec::new() };
    let Step { started, ran, ended, .. } = *step;
    // It is from another host's clock.
    let queued = step.queued.min(started);
    let launched = step.proving.map_or(started, |time| ran.less(time).max(started));
    let mut whole = span(step, &step.at, own, step.span.parent, queued, ended);
    whole.set_kind(SpanKind::Consumer);
    let mut parts = vec![("enqueue", queued, started)];
    if let StepOutcome::Gathered(members) = step.outcome {
        let link = |to: &Trace| Link {
            trace_id: to.id.to_be_bytes().into(),
            span_id: to.span.to_be_bytes().into(),
            ..Link::default()
        };
        whole.attributes.push(number("proofmill.members", members as u64));
        whole.links = step.span.links.iter().take(MOST_LINKS).map(link).collect();
        whole.dropped_links_count = (step.span.links.len() - whole.links.len()) as u32;
        parts.push(("aggregate", started, ran));
    } else {
        whole.attributes.extend([
            number("proofmill.attempt", step.attempt.into()),
            text("proofmill.class", &step.class),
            text("proofmill.gpus", step.gpus.join(",")),
        ]);
        parts.extend([("pickup", started, launched), ("prover", launched, ran)]);
    }
    match &step.outcome {
        StepOutcome::Failed(failure) => {
            whole.status =
                Some(Status { message: failure.to_string(), code: StatusCode::Error.into() });
        }
        StepOutcome::Stopped => {}
        StepOutcome::Proved | StepOutcome::Gathered(_) => parts.push(("publish", ran, ended)),
    }
    let part = |(name, from, to)| span(step, name, own.part(name), Some(own), from, to);
    [whole].into_iter().chain(parts.into_iter().map(part)).collect()
}

fn span(
    step: &Step,
    name: &str,
    own: Trace,
    parent: Option<Trace>,
    from: Timestamp,
    to: Timestamp,
) -> Span {
    Span {
        trace_id: own.id.to_be_bytes().into(),
        span_id: own.span.to_be_bytes().into(),
        parent_span_id: parent.map(|parent| parent.span.to_be_bytes().into()).unwrap_or_default(),
        name: name.to_owned(),
        kind: SpanKind::Internal.into(),
        start_time_unix_nano: from.0.saturating_mul(1000),
        end_time_unix_nano: to.max(from).0.saturating_mul(1000),
        attributes: vec![
            text("proofmill.stage", &step.at),
            text("proofmill.task", step.task),
            text("proofmill.host", &step.host),
            number("proofmill.block", step.blocks.first),
        ],
        ..Span::default()
    }
}

fn text(key: &str, value: impl ToString) -> KeyValue {
    attribute(key, Value::StringValue(value.to_string()))
}

fn number(key: &str, value: u64) -> KeyValue {
    value.try_into().map_or_else(|_| text(key, value), |it| attribute(key, Value::IntValue(it)))
}

fn attribute(key: &str, value: Value) -> KeyValue {
    let value = Some(AnyValue { value: Some(value) });
    KeyValue { key: key.to_owned(), value, ..KeyValue::default() }
}
