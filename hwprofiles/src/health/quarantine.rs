//! When one GPU goes out of service and when it returns: a function of symptoms and time.

use std::time::{Duration, Instant};

use super::{Health, HealthPolicy};

/// How bad a symptom is, mildest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Severity {
    /// An Xid that may or may not be the card's fault.
    Suspicion,
    /// Foreign processes hold its memory.
    ForeignMemory,
    /// A probe failed, or showed a fault.
    Fault,
    /// An Xid that is the card's fault.
    FatalXid,
}

/// Something wrong with a GPU.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Symptom {
    pub severity: Severity,
    pub reason: String,
}

/// One GPU's record.
#[derive(Debug, Default)]
pub(super) struct HealthState {
    /// The first of the worst symptoms since it was last healthy.
    trouble: Option<Symptom>,
    /// When the present run of clean probes began.
    clean_since: Option<Instant>,
    /// When it last returned from a fault.
    returned: Option<Instant>,
    relapses: u32,
}

impl HealthState {
    pub(super) fn health(&self) -> Health {
        let Some(Symptom { severity, reason }) = self.trouble.clone() else { return Health::Well };
        match severity {
            Severity::Suspicion => Health::Paused(reason),
            _ => Health::SetAside(reason),
        }
    }

    pub(super) fn severity(&self) -> Option<Severity> {
        self.trouble.as_ref().map(|trouble| trouble.severity)
    }

    /// Takes in the worst symptom of one probe, and says whether the GPU's health changed.
    pub(super) fn observe(
        &mut self,
        symptom: Option<Symptom>,
        now: Instant,
        policy: &HealthPolicy,
    ) -> bool {
        let Some(symptom) = symptom else { return self.improve(now, policy) };
        self.clean_since = None;
        if Some(symptom.severity) <= self.severity() {
            return false;
        }
        if symptom.severity >= Severity::Fault
            && let Some(returned) = self.returned.take()
        {
            let relapsed = now - returned < policy.max_recovery_time;
            self.relapses = if relapsed { self.relapses.saturating_add(1) } else { 0 };
        }
        self.trouble = Some(symptom);
        true
    }

    fn improve(&mut self, now: Instant, policy: &HealthPolicy) -> bool {
        let Some(severity) = self.severity() else { return false };
        if now - *self.clean_since.get_or_insert(now) < self.wait(severity, policy) {
            return false;
        }
        if severity >= Severity::Fault {
            self.returned = Some(now);
        }
        self.trouble = None;
        true
    }

    /// Only faults lengthen the wait: pauses and foreign processes stop no running proof.
    fn wait(&self, severity: Severity, policy: &HealthPolicy) -> Duration {
        let first = match severity {
            Severity::Suspicion | Severity::ForeignMemory => return policy.recovery_time,
            Severity::Fault => policy.recovery_time,
            Severity::FatalXid => policy.xid_recovery_time.max(policy.recovery_time),
        };
        let doubled = first.saturating_mul(2u32.saturating_pow(self.relapses));
        doubled.min(policy.max_recovery_time).max(first)
    }
}

#[cfg(test)]
mod tests {
    use super::{Severity::*, *};

    /// Probes once a second under the default policy, with symptoms at the given seconds, and
    /// lists the seconds at which the GPU returned.
    fn returns(symptoms: &[(u64, Severity)]) -> Vec<u64> {
        let (start, policy) = (Instant::now(), HealthPolicy::default());
        let mut state = HealthState::default();
        let returns_at = |&second: &u64| {
            let symptom = symptoms.iter().find(|(at, _)| *at == second);
            let symptom = symptom.map(|&(_, severity)| Symptom { severity, reason: String::new() });
            state.observe(symptom, start + Duration::from_secs(second), &policy)
                && state.health() == Health::Well
        };
        (0..20_000).filter(returns_at).collect()
    }

    #[test]
    fn a_gpu_returns_after_an_unbroken_run_of_clean_probes() {
        assert_eq!(returns(&[(0, Fault)]), [11]);
        assert_eq!(returns(&[(0, Fault), (8, Fault), (16, Suspicion)]), [27]);
    }

    #[test]
    fn a_fatal_xid_sets_the_wait_whatever_comes_before_or_after() {
        assert_eq!(returns(&[(0, FatalXid), (1, Fault)]), [62]);
        assert_eq!(returns(&[(0, Fault), (1, FatalXid)]), [62]);
    }

    #[test]
    fn each_relapse_doubles_the_wait_until_the_gpu_has_long_been_healthy() {
        let faults = [0, 100, 200, 5000].map(|second| (second, Fault));
        assert_eq!(returns(&faults), [11, 121, 241, 5011]);
    }

    #[test]
    fn the_wait_has_a_ceiling() {
        let faults = [0, 100, 300, 600, 1200, 2300, 4200].map(|second| (second, FatalXid));
        assert_eq!(returns(&faults), [61, 221, 541, 1081, 2161, 4101, 6001]);
    }

    #[test]
    fn foreign_processes_and_pauses_are_not_relapses() {
        let symptoms = [(0, ForeignMemory), (100, Suspicion), (200, ForeignMemory), (300, Fault)];
        assert_eq!(returns(&symptoms), [11, 111, 211, 311]);
    }
}
