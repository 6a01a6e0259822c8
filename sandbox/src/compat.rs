//! The names of the first release. Nothing else in the project uses them.

#[doc(hidden)]
#[deprecated(note = "use `ExitReport`")]
pub type Outcome = crate::ExitReport;

#[doc(hidden)]
#[deprecated(note = "use `OutputTap`")]
pub type Tap = crate::OutputTap;
