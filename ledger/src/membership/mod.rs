//! Who is in the fleet, who has dropped out of it, who schedules for it, and what its leader does.

mod election;
mod failure_detector;
mod handle;
mod heartbeater;
mod leader;
mod member;
mod name;
mod permits;
mod process;
mod upgrade;

pub use self::election::{Candidacy, Election};
pub use self::handle::{Candidate, Membership};
pub use self::member::{
    Fleet, Member, Offer, forget_members, has_lease, live_election, live_members,
};
pub use self::permits::Permits;
pub use self::process::Process;
pub(crate) use self::upgrade::require_newest_format;
pub use self::upgrade::{FormatStatus, OutdatedMember, format_status};
