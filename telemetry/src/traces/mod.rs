//! OpenTelemetry traces. A step's spans are made from its timestamps, once it has ended.

mod export;
mod otlp;
mod settings;

use proofmill_ledger::Ledger;
use proofmill_pipeline::task::{Lineage, Span, Step, Trace};

pub use self::export::Exporter;
use self::export::TRACER;

/// The span of a step whose input has `lineage`. With no context given, the trace's id is that of
/// the submitted message, so that all its descendants share one.
pub fn span(ledger: &Ledger, lineage: &Lineage) -> Span {
    let parent = lineage.trace;
    let own = TRACER.get().map(|tracer| {
        let id = parent.map_or(lineage.origin.as_u128(), |parent| parent.id);
        let span = ledger.records.new_id().as_u128() as u64;
        Trace { id, span, sampled: tracer.sampler.samples(id, parent) }
    });
    Span { parent, own, links: Vec::new() }
}

pub(crate) fn record(step: &Step) {
    if let Some(tracer) = TRACER.get().filter(|_| step.span.own.is_some_and(|own| own.sampled)) {
        tracer.queue.push(step.clone());
    }
}
