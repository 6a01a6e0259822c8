//! The names of the first release. Nothing else in the project uses them.

use proofmill_pipeline::file::{Class, Stage};

use crate::{HostInfo, Unschedulable};

impl HostInfo {
    #[doc(hidden)]
    #[deprecated(note = "use `why_unschedulable`")]
    pub fn misfit(&self, stage: &Stage, class: &Class) -> Option<Unschedulable> {
        self.why_unschedulable(stage, class)
    }
}
