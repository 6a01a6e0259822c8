//! The names of the first release. Nothing else in the project uses them.

use crate::{Commitment, Cursor, Hash};

impl Commitment {
    #[doc(hidden)]
    #[deprecated(note = "use `Cursor::commit`")]
    pub fn seal(end: &Cursor, hash: &Hash) -> Self {
        end.commit(hash)
    }
}
