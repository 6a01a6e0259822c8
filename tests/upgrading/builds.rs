//! The two binaries, and comparing what they offer.

use std::collections::BTreeSet;
use std::path::PathBuf;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Build {
    Released,
    New,
}

impl Build {
    pub(crate) fn binary(self) -> PathBuf {
        match self {
            Self::Released => from_script("PROOFMILL_RELEASE"),
            Self::New => env!("CARGO_BIN_EXE_proofmill").into(),
        }
    }
}

/// A path that `tests/upgrade` has put in a variable.
pub(crate) fn from_script(variable: &str) -> PathBuf {
    std::env::var_os(variable).expect("run these tests through tests/upgrade").into()
}

/// What a binary offers, such as `agent --slots from PROOFMILL_SLOTS`.
pub(crate) type Offers = BTreeSet<String>;

/// The new build offers all that the release does. `samples` prove that `list` finds what it should.
#[track_caller]
pub(crate) fn assert_kept(list: impl Fn(Build) -> Offers, samples: &[&str]) {
    let (released, new) = (list(Build::Released), list(Build::New));
    for sample in samples {
        assert!(released.contains(*sample), "`{sample}` was not found in {released:#?}");
    }
    let lost: Vec<_> = released.difference(&new).collect();
    assert!(
        lost.is_empty(),
        "of the release's {} items, these are gone: {lost:#?}",
        released.len()
    );
}
