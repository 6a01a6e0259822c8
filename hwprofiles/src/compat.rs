//! The names of the first release. Nothing else in the project uses them.

#[doc(hidden)]
#[deprecated(note = "use `CardInfo`")]
pub type Seat = crate::CardInfo;
