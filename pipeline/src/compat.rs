//! The names of the first release. Nothing else in the project uses them.

#[doc(hidden)]
#[deprecated(note = "use `ResourceUsage`")]
pub type Account = crate::task::ResourceUsage;

#[doc(hidden)]
#[deprecated(note = "use `Commit`")]
pub type Handoff = crate::task::Commit;

#[doc(hidden)]
#[deprecated(note = "use `StoredCommit`")]
pub type Sealed = crate::task::StoredCommit;

#[doc(hidden)]
#[deprecated(note = "use `CommitBody`")]
pub use crate::task::CommitBody as SealedBody;

#[doc(hidden)]
#[deprecated(note = "use `Timestamp`")]
pub use crate::task::Timestamp as Stamp;

impl crate::task::Role {
    #[doc(hidden)]
    #[deprecated(note = "look through the values of `Fleet`")]
    pub fn member_id(self, name: &str) -> crate::task::Id {
        crate::task::Id::named("member").with(format!("{self}/{name}"))
    }
}
