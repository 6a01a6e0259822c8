//! Keeping collectors that disagree on the rules from acting side by side.
//!
//! Two sets of rules could put one input into two groups. So a process whose rules are not those in
//! force stops serving, and says so once its actions have ended. The others wait for that.

use std::collections::BTreeMap;

use proofmill_ledger::membership::{Fleet, Member, Offer};
use proofmill_ledger::{Route, RoutingTable};
use proofmill_pipeline::file::Pipeline;
use proofmill_pipeline::task::Role;
use proofmill_store::NONE;
use serde::Deserialize;

use crate::partitions::Partitions;

/// One process's rules, and whether they are in force.
pub(crate) struct RuleAgreement {
    routes: BTreeMap<String, Route>,
    /// Those of them that are not in force.
    disputed: BTreeMap<String, Route>,
}

impl RuleAgreement {
    pub(crate) fn new(pipeline: &Pipeline) -> Self {
        let routes = Route::all(pipeline).filter(|route| route.rules().is_some());
        let routes = routes.map(|route| (route.name.clone(), route)).collect();
        Self { routes, disputed: BTreeMap::new() }
    }

    /// Says whether that changes the offer.
    pub(crate) fn observe(&mut self, table: &RoutingTable) -> bool {
        let before = self.disputed.clone();
        for (name, own) in &self.routes {
            let in_force = table.route(name);
            if in_force == Some(own) {
                if self.disputed.remove(name).is_some() {
                    tracing::info!(collector = name, "serving again: its rules are in force");
                }
            } else if self.disputed.insert(name.clone(), own.clone()).is_none() {
                tracing::warn!(collector = name, "no longer serving: {}", dispute(own, in_force));
            }
        }
        self.disputed != before
    }

    /// What to tell the fleet. A lane that is named after the rules shows who agrees with whom.
    pub(crate) fn offer(&self) -> Offer {
        let served = self.routes.values().filter(|own| !self.disputed.contains_key(&own.name));
        let lanes = served.map(|own| (own.name.clone(), vec![NONE.to_owned(), own.id().into()]));
        let disputed: Vec<_> = self.disputed.values().collect();
        Offer { lanes: lanes.collect(), advert: serde_json::json!(disputed) }
    }

    /// The groups of `collector` on which the member `me` may act.
    pub(crate) fn partitions(&self, collector: &str, me: &str, fleet: &Fleet) -> Partitions {
        let own = self.routes.get(collector).filter(|_| !self.disputed.contains_key(collector));
        let Some(rules) = own.map(|own| own.id().to_string()) else { return Partitions::default() };
        let serving = fleet.values().filter(|member| {
            member.role == Role::Collector && member.offer.serves(collector, NONE)
        });
        let names: Vec<_> = serving.clone().map(|member| member.holder.host.as_str()).collect();
        // Until the fleet shows this member's own offer, others may not know to wait for it.
        if names.contains(&me) && serving.clone().all(|other| other.offer.serves(collector, &rules))
        {
            Partitions::of(me, &names)
        } else {
            Partitions::default()
        }
    }
}

/// The collectors that `member` has stopped serving, each with the reason.
pub fn disputes(member: &Member, table: &RoutingTable) -> Vec<(String, String)> {
    let routes = Vec::<Route>::deserialize(&member.offer.advert).unwrap_or_default();
    routes.iter().map(|own| (own.name.clone(), dispute(own, table.route(&own.name)))).collect()
}

fn dispute(own: &Route, in_force: Option<&Route>) -> String {
    match in_force {
        Some(route) => format!("its file says \"{own}\", but \"{route}\" is in force"),
        None => format!("its file says \"{own}\", but no such collector is in force"),
    }
}
